package pairedns_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestAConnectionStringWorksAsPeoplePasteIt(t *testing.T) {
	rig.Cases(t, map[string]func(string) string{
		"as given":       func(s string) string { return s },
		"last semicolon": func(s string) string { return s + ";" },
		"newline":        func(s string) string { return s + "\r\n" },
		"padded":         func(s string) string { return " \t" + s + "; \n" },
		"double quotes":  func(s string) string { return `"` + s + `"` + "\n" },
		"single quotes":  func(s string) string { return "'" + s + ";'" },
		"curly quotes":   func(s string) string { return "\ufeff“" + s + "”" },
		"spaced parts":   strings.NewReplacer(";", " ;\n  ", "Endpoint=", "Endpoint = ", "Key=", "Key= ").Replace,
		"keys' case":     strings.NewReplacer("Endpoint", "ENDPOINT", ";SharedAccessKey", ";sharedaccesskey", "primary.", "Primary.").Replace,
		"JSON value":     func(s string) string { return `  "` + s + `",` + "\n" },
		"JSON member":    func(s string) string { return `"primaryConnectionString": "` + s + `",` },
		"JSON escapes":   func(s string) string { return `"` + strings.NewReplacer("/", `\/`, "=", `\u003d`).Replace(s) + `"` },
		"list item":      func(s string) string { return "'" + s + "'," },
		"entity path":    func(s string) string { return s + ";EntityPath=orders" },
	}, func(r *rig.Rig, paste func(string) string) {
		pasted := func(ns *fakebus.Namespace) *pairedns.Factory {
			return r.Own(pairedns.NewFactoryFromConnectionString(paste(ns.KeyConnectionString()), rig.FactoryOptions(ns)))
		}
		primary, secondary := pasted(r.Primary), pasted(r.Secondary)
		require.Zero(r, r.Primary.Counts(""), "constructors do no I/O")
		r.PairWith(primary, rig.Options{Secondary: secondary, EnableSyphon: true, BacklogQueueCount: 1})
		rig.Pass(0) // the syphon creates its lease
		require.Equal(r, []string{rig.LeaseQueue, rig.FirstQueue}, r.Secondary.Queues())
		r.Fill("orders", 1)
		r.Drained()
	})
}

func TestABrokenConnectionStringGetsAnErrorThatDoesNotEchoTheKey(t *testing.T) {
	const key = "c2VjcmV0S2V5"
	for text, want := range map[string]string{
		" \n":      "empty",
		key:        "part 1",
		key + "==": "no Endpoint",
		"Endpoint=sb://a.invalid/SharedAccessKeyName=n;SharedAccessKey=" + key:                           "semicolon",
		"Endpoint=sb://a.invalid/SharedAccessKey=" + key:                                                 "semicolon",
		"Endpoint=sb://a.invalid/;SharedAccessKeyName=n SharedAccessKey=" + key:                          "no SharedAccessKey",
		"Endpoint=sb://a.invalid:99999/;SharedAccessKeyName=n;SharedAccessKey=" + key:                    "sb://host/",
		"Endpoint=sb://a.invalid/;SharedAccessKey=" + key:                                                "no SharedAccessKeyName",
		"Endpoint=sb://a.invalid/;SharedAccessKeyName=n;SharedAccessKey=":                                "no SharedAccessKey",
		"Endpoint=sb://a.invalid/;SharedAccessKeyName=n;SharedAccessKey=" + key + " " + key:              "space",
		"Endpoint=sb://a.invalid/;SharedAccessKeyName=n;SharedAccessKey=k;UseDevelopmentEmulator=" + key: "neither",
		"Endpoint=sb://a.invalidSharedAccessKey=" + key + ";SharedAccessKeyName=n;SharedAccessKey=k":     "semicolon",
	} {
		_, err := pairedns.NewFactoryFromConnectionString(text, nil)
		require.ErrorContains(t, err, want)
		require.NotContains(t, strings.ToLower(err.Error()), strings.ToLower(key))

		_, err = pairedns.NewFactory(text+";", rig.CredentialFunc(nil), nil)
		require.ErrorContains(t, err, "fullyQualifiedNamespace")
		require.NotContains(t, err.Error(), key)
	}
}

func TestPrintingAFactoryShowsNoKey(t *testing.T) {
	f, err := pairedns.NewFactoryFromConnectionString("Endpoint=sb://a.invalid/;SharedAccessKeyName=n;SharedAccessKey=hush", nil)
	require.NoError(t, err)
	require.NotContains(t, fmt.Sprintf("%v %+v %#v", f, f, f), "hush")
	require.NoError(t, f.Close(t.Context()))
}

func TestNewFactoryChecksItsArguments(t *testing.T) {
	_, err := pairedns.NewFactory("a.invalid", nil, nil)
	require.ErrorContains(t, err, "credential")
	_, err = pairedns.NewFactory("a.invalid", rig.CredentialFunc(nil), &pairedns.FactoryOptions{Name: "a b"})
	require.ErrorContains(t, err, "Name")
}

func TestThePrimarysNameStartsTheBacklogQueuesNames(t *testing.T) {
	type named struct{ host, name, want string }
	rig.Cases(t, map[string]named{
		"host":   {"Contoso.servicebus.invalid", "", "contoso"},
		"URL":    {"https://contoso.servicebus.invalid:443/", "", "contoso"},
		"option": {"contoso.servicebus.invalid", "shop", "shop"},
	}, func(r *rig.Rig, c named) {
		o := rig.FactoryOptions(r.Primary)
		o.Name = c.name
		primary := r.Own(pairedns.NewFactory(c.host, r.Primary.Credential(), o))
		require.Equal(r, c.want, primary.Name())
		r.PairWith(primary, rig.Options{BacklogQueueCount: 1})
		require.Equal(r, []string{c.want + "/x-servicebus-transfer/0"}, r.Secondary.Queues())
	})
}

func TestTLSAndCustomEndpointAreHonouredOnEveryConnection(t *testing.T) {
	r := rig.New(t, nil, nil)
	overTLS := func(ns *fakebus.Namespace, trusted bool) *pairedns.Factory {
		listener, err := ns.Listen()
		require.NoError(t, err)
		client := &azservicebus.ClientOptions{CustomEndpoint: listener.Addr()}
		if trusted {
			client.TLSConfig = listener.TLSConfig()
		}
		return r.Own(pairedns.NewFactory(ns.Host(), ns.Credential(), &pairedns.FactoryOptions{Client: client, Admin: ns.AdminOptions()}))
	}
	primary := overTLS(r.Primary, true)
	s := r.PairWith(primary, rig.Options{Secondary: overTLS(r.Secondary, true), EnableSyphon: true, BacklogQueueCount: 1})
	require.NoError(t, s.FailOver("orders"))
	r.Send(s, "orders", "x")
	require.NoError(t, s.FailBack("orders"))
	receiver, err := primary.Client().NewReceiverForQueue("orders", nil)
	require.NoError(t, err)
	received, err := receiver.ReceiveMessages(r.Ctx, 1, nil)
	require.NoError(t, err)
	require.Equal(t, "x", string(received[0].Body))

	wary := r.PairWith(overTLS(r.Primary, false), rig.Options{BacklogQueueCount: 1})
	r.Send(wary, "invoices", "y")
	require.ErrorContains(t, rig.EntityStatus(wary, "invoices").Cause, "certificate")
}

func TestAnEmulatorsConnectionStringSpeaksPlainAMQPAndTheAdminClientTakesTheTLSConfig(t *testing.T) {
	r := rig.New(t, nil, nil)
	listener, err := r.Secondary.Listen()
	require.NoError(t, err)
	secondary := r.Own(pairedns.NewFactoryFromConnectionString(listener.ConnectionString(), &pairedns.FactoryOptions{
		Client: &azservicebus.ClientOptions{TLSConfig: listener.TLSConfig()},
	}))
	s := r.FailedOver(rig.Options{Secondary: secondary, BacklogQueueCount: 2})
	r.Send(s, "orders", "x")
	require.Len(t, r.Parked(), 1)
}

func TestTheApplicationsClientKeepsItsOwnRetries(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		o := rig.FactoryOptions(r.Primary)
		o.Client.RetryOptions = azservicebus.RetryOptions{MaxRetries: 5, RetryDelay: time.Millisecond}
		primary := r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), o))
		sdk, err := primary.Client().NewSender("orders", nil)
		require.NoError(r, err)
		r.Primary.Break("", rig.Refuse)
		require.Error(r, sdk.SendMessage(r.Ctx, rig.Text("x"), nil))
		require.Equal(r, 6, r.Primary.Counts("").Dials)
		r.Send(r.PairWith(primary, rig.Options{}), "orders", "x")
		require.Equal(r, 7, r.Primary.Counts("").Dials)
	})
}

func TestAnEmulatorsConnectionStringIsEnoughForManagementCalls(t *testing.T) {
	r := rig.New(t, nil, nil)
	listener, err := r.Secondary.Listen()
	require.NoError(t, err)
	secondary := r.Own(pairedns.NewFactoryFromConnectionString(listener.ConnectionString(), nil))
	r.Pair(rig.Options{Secondary: secondary, BacklogQueueCount: 1})
	require.Equal(t, []string{rig.FirstQueue}, r.Secondary.Queues())
}

func TestAnErrorNamesTheNamespaceAndTheCauseAndHoldsNoDump(t *testing.T) {
	type denial struct {
		text         func(*fakebus.Namespace) string
		want, absent string
	}
	rig.Cases(t, map[string]denial{
		"wrong key": {func(ns *fakebus.Namespace) string { return ns.KeyConnectionString() + "x" }, "the key or its name is wrong", "Manage right"},
		"no right":  {func(ns *fakebus.Namespace) string { return ns.ConnectionStringWith(fakebus.Listen) }, "claim", "key or its name"},
		"another entity's": {
			func(ns *fakebus.Namespace) string { return ns.KeyConnectionString() + "x;EntityPath=invoices" },
			"EntityPath=invoices", "Manage right",
		},
	}, func(r *rig.Rig, c denial) {
		denied := func(ns *fakebus.Namespace) *pairedns.Factory {
			return r.Own(pairedns.NewFactoryFromConnectionString(c.text(ns), rig.FactoryOptions(ns)))
		}
		sending := r.PairWith(denied(r.Primary), rig.Options{}).Send(r.Ctx, "orders", rig.Text("x"))
		var coded *azservicebus.Error
		require.ErrorAs(r, sending, &coded)
		require.Equal(r, azservicebus.CodeUnauthorizedAccess, coded.Code)

		_, pairing := r.TryPair(r.Factory(r.Primary), rig.Options{Secondary: denied(r.Secondary)})
		var response *azcore.ResponseError
		require.ErrorAs(r, pairing, &response)

		for host, err := range map[string]error{r.Primary.Host(): sending, r.Secondary.Host(): pairing} {
			require.ErrorContains(r, err, host)
			require.ErrorContains(r, err, c.want)
			require.NotContains(r, err.Error(), c.absent)
			require.NotRegexp(r, `[{}<\n]`, err.Error())
		}
	})
}
