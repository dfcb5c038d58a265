package failure

import (
	"cmp"
	"errors"
	"fmt"
	"html"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"
)

var (
	detail = regexp.MustCompile(`(?s)<Detail>(.{1,1000}?)</Detail>`)

	wrongKeyInText = regexp.MustCompile(`(?i)invalid ?signature|signature is invalid|token signature|key name is unknown`)
	firewallInText = regexp.MustCompile(`(?i)ip has been prevented to connect`)
	expiredInText  = regexp.MustCompile(`(?i)expired ?token|token (is|has) expired`)
)

// describe words an error for people: the namespace, then what it said.
func describe(e *Error) string {
	var text string
	host := e.Host
	if response, ok := errors.AsType[*azcore.ResponseError](e.Err); ok {
		long, short := textsOf(response)
		text = strings.Replace(e.Err.Error(), long, short, 1)
		if raw := response.RawResponse; raw != nil && raw.Request != nil {
			host = cmp.Or(host, raw.Request.URL.Host)
		}
	} else {
		text = e.Err.Error()
	}
	if remote := remoteOf(e.Err); remote != nil { // go-amqp prints it as a struct
		text = strings.Replace(text, remote.Error(), fmt.Sprintf("%s (%s)", remote.Description, remote.Condition), 1)
	}
	if text == io.EOF.Error() { // all that go-amqp says
		text = "the connection was closed from the other end"
	}
	deniedByService := e.Kind == Denied && !fromCredential(e)
	if cause := causeOfDenial(text); deniedByService && cause != "" && !strings.Contains(text, cause) {
		text = cause + ": " + text
	}
	if host == "" || strings.Contains(text, host) {
		return text
	}
	return host + ": " + text
}

// responses guards every ResponseError, as many goroutines may share one. The SDK writes to it when
// its body is read, and when its text is first asked for.
var responses sync.Mutex

// textsOf returns the SDK's text for a response, and the line that is to stand for it.
func textsOf(response *azcore.ResponseError) (long, short string) {
	responses.Lock()
	defer responses.Unlock()
	short = fmt.Sprintf("HTTP %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	if response.RawResponse != nil {
		body, _ := runtime.Payload(response.RawResponse) // the status alone will do
		if found := detail.FindSubmatch(body); found != nil {
			short += ": " + html.UnescapeString(string(found[1]))
		}
	}
	return response.Error(), short
}

// causeOfDenial words the cause that the service's text gives, if no role or right would mend it.
func causeOfDenial(text string) string {
	switch {
	case wrongKeyInText.MatchString(text):
		return "the key or its name is wrong"
	case firewallInText.MatchString(text):
		return "the namespace's IP firewall does not admit this machine's address"
	}
	return ""
}

func fromCredential(err error) bool {
	_, ok := errors.AsType[NoToken](err)
	return ok
}

// Firewalled reports whether err is a denial by the namespace's IP firewall.
func Firewalled(err error) bool {
	return KindOf(err) == Denied && firewallInText.MatchString(err.Error())
}

// LacksRight reports whether err is a denial that a missing right could explain, as opposed to a
// wrong key, an expired token, a firewall, or a credential that gave none.
func LacksRight(err error) bool {
	return KindOf(err) == Denied && !fromCredential(err) && causeOfDenial(err.Error()) == "" && !expiredInText.MatchString(err.Error())
}
