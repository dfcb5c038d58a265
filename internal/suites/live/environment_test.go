package live_test

import (
	"errors"
	"maps"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestABadVariableIsNamedAndNotQuoted(t *testing.T) {
	const (
		service   = "Endpoint=sb://127.0.0.1/;SharedAccessKeyName=root;SharedAccessKey=hunter2"
		emulator  = service + ";UseDevelopmentEmulator=true"
		primary   = "PAIREDNS_LIVE_PRIMARY_CONNECTION_STRING"
		secondary = "PAIREDNS_LIVE_SECONDARY_CONNECTION_STRING"
		adminURL  = "PAIREDNS_LIVE_PRIMARY_ADMIN_URL"
	)
	type variables = map[string]string
	for name, test := range map[string]struct {
		changes variables
		want    string
		skips   bool
	}{
		"no primary":                   {variables{primary: ""}, primary + " is not set", true},
		"no secondary":                 {variables{secondary: ""}, secondary + " is not set", true},
		"a key alone":                  {variables{secondary: "hunter2"}, secondary + ": part 1", false},
		"an admin URL for the service": {variables{adminURL: "http://127.0.0.1:5300"}, adminURL + " is for an emulator", false},
		"an emulator with no URL":      {variables{primary: emulator}, adminURL + " must give", false},
		"a URL with no scheme":         {variables{primary: emulator, adminURL: "localhost:5300"}, adminURL + " must give", false},
		"a URL with a password":        {variables{primary: emulator, adminURL: "http://a:hunter2@localhost"}, adminURL + " must give", false},
		"a connection string for URL":  {variables{primary: emulator, adminURL: emulator}, adminURL + " must give", false},
	} {
		t.Run(name, func(t *testing.T) {
			set := variables{primary: service, secondary: service}
			maps.Copy(set, test.changes)
			_, err := fromEnvironment(func(name string) string { return set[name] })
			require.ErrorContains(t, err, test.want)
			assert.NotContains(t, err.Error(), "hunter2")
			assert.Equal(t, test.skips, errors.Is(err, errNotSet))
		})
	}
}
