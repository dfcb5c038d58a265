package live_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/pairedns/pairedns/internal/bus/endpoint"
)

// A target is the two namespaces under test.
type target struct{ primary, secondary address }

// An address tells how to reach one namespace. It holds a key, so it is never printed.
type address struct {
	connectionString string
	emulatorAdmin    *url.URL    // nil unless the namespace is an emulator
	tls              *tls.Config // nil for the system's roots
}

var (
	errNotSet    = errors.New("is not set: see docs/live-tests.md")
	emulatorFlag = regexp.MustCompile(`(?i)UseDevelopmentEmulator\s*=\s*true`)
)

func fromEnvironment(getenv func(string) string) (t target, err error) {
	if t.primary, err = addressFrom(getenv, "PAIREDNS_LIVE_PRIMARY"); err == nil {
		t.secondary, err = addressFrom(getenv, "PAIREDNS_LIVE_SECONDARY")
	}
	return t, err
}

// addressFrom quotes no value in its errors, since a key may be in the wrong variable.
func addressFrom(getenv func(string) string, prefix string) (address, error) {
	stringVariable, urlVariable := prefix+"_CONNECTION_STRING", prefix+"_ADMIN_URL"
	a := address{connectionString: getenv(stringVariable)}
	if a.connectionString == "" {
		return address{}, fmt.Errorf("%s %w", stringVariable, errNotSet)
	}
	if _, err := endpoint.FromConnectionString(a.connectionString, nil); err != nil {
		return address{}, fmt.Errorf("%s: %w", stringVariable, err)
	}
	text := strings.TrimSuffix(getenv(urlVariable), "/")
	switch emulator := emulatorFlag.MatchString(a.connectionString); {
	case !emulator && text == "":
		return a, nil
	case !emulator: // a real namespace's token must not go to another host, or in the clear
		return address{}, fmt.Errorf("%s is for an emulator, but %s lacks UseDevelopmentEmulator=true", urlVariable, stringVariable)
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || text != u.Scheme+"://"+u.Host {
		return address{}, fmt.Errorf("%s must give the emulator's management address, such as http://localhost:5300", urlVariable)
	}
	a.emulatorAdmin = u
	return a, nil
}

// An emulatorTransport takes the admin client's requests to the emulator's management port. The
// SDK knows only https and the host of the connection string.
type emulatorTransport struct {
	to     *url.URL
	client *http.Client
}

func (t emulatorTransport) Do(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	request.URL.Scheme, request.URL.Host, request.Host = t.to.Scheme, t.to.Host, t.to.Host
	return t.client.Do(request)
}
