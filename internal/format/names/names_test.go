package names

import (
	"testing"

	"github.com/stretchr/testify/require"
)

const host = "shop.servicebus.invalid"

func TestAnEntityIsNamedByItsPathOrItsURL(t *testing.T) {
	for text, want := range map[string]string{
		"orders": "orders", "/orders": "orders", "/eu/Orders": "eu/Orders",
		"orders/": "orders", "_a/b--": "_a/b--", ".a/...": ".a/...",
		"subscriptions/a": "subscriptions/a", "a/subscriptions": "a/subscriptions", "a/subscriptions/b/v1": "a/subscriptions/b/v1",
		"sb://" + host + "/orders":                       "orders",
		"HTTPS://Shop.ServiceBus.invalid:443/eu/orders/": "eu/orders",
		"amqps://" + host + ":5671/orders":               "orders",
	} {
		path, err := Entity(text, host)
		require.NoError(t, err, text)
		require.Equal(t, want, path)
	}
}

func TestANameThatIsNoEntityOfTheHostIsRefusedAndNotQuoted(t *testing.T) {
	for text, want := range map[string]string{
		"/":      "empty",
		"//hush": "empty or relative",
		"..":     "relative", "./hush": "relative", "hush/..": "relative", "hush~a": "portal", "/hush/Subscriptions/a/": "subscription",
		"sb://" + host + "/":                     "empty",
		"sb://hush.invalid/orders":               "another namespace than " + host,
		"sb://" + host + ":2/hush":               "another namespace",
		"ftp://" + host + "/hush":                "neither a path nor a URL",
		"sb://" + host + "/a?sig=hush":           "more in it",
		"sb://" + host + "/a/../hush":            "relative",
		"Endpoint=sb://a/;Key=hush":              "neither a path nor a URL",
		"sb://" + host + "/a/subscriptions/hush": "subscription",
	} {
		_, err := Entity(text, host+":1")
		require.ErrorContains(t, err, want, text)
		require.NotContains(t, err.Error(), "hush")
	}
}
