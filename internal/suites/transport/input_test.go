package transport

import (
	"strings"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestEveryNameThatTheServiceMayHoldWorksFromEndToEnd(t *testing.T) {
	rig.Cases(t, map[string]string{
		"MassTransit's fault topic": "masstransit/fault--shop/placed--",
		"underscores":               "_orders_",
		"periods":                   ".orders.",
		"a reserved word inside":    "billing/subscriptions/renewed/v1",
	}, func(r *rig.Rig, topic string) {
		const subscription, primaryName = "_audit-", "shop_"
		r.Primary.CreateTopic(topic, nil)
		r.Primary.CreateSubscription(topic, subscription, nil)
		options := rig.FactoryOptions(r.Primary)
		options.Name = primaryName
		primary, secondary := r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), options)), r.Factory(r.Secondary)
		s := r.PairWith(primary, rig.Options{
			Secondary: secondary, BacklogQueueCount: 1, EnableSyphon: true, Syphon: rig.SyphonOptions{AllowedEntities: []string{topic}},
		})

		r.Send(s, topic, "direct")
		require.NoError(r, s.FailOver(topic))
		r.Send(s, topic, "parked")
		require.NoError(r, s.FailBack(topic))
		r.AwaitArrivals(topic+"/subscriptions/"+subscription, 2)

		receiver, err := pairedns.NewReceiverForSubscription(primary, secondary, topic, subscription, nil)
		require.NoError(r, err)
		received, err := receiver.ReceiveMessages(r.Ctx, 1, nil)
		require.NoError(r, err)
		require.Equal(r, "direct", string(received[0].Body))
		require.NoError(r, receiver.Close(r.Ctx))
	})
}

func TestAConnectionStringThatWorksInTheSDKWorksInAPair(t *testing.T) {
	rig.Cases(t, map[string]string{
		"a path":                     "Endpoint=sb://HOST/orders;KEY",
		"a long path":                "Endpoint=sb://HOST/a/b/;KEY",
		"two slashes":                "Endpoint=sb://HOST//;KEY",
		"a query and a fragment":     "Endpoint=sb://HOST?a=b#c;KEY",
		"a user":                     "Endpoint=sb://me@HOST/;KEY",
		"another scheme":             "Endpoint=wss://HOST/;KEY",
		"no scheme":                  "Endpoint=//HOST;KEY",
		"twice the same":             "Endpoint=sb://HOST/;KEY;Endpoint=sb://HOST/;KEY",
		"the last endpoint counts":   "Endpoint=sb://old.invalid/;KEY;endpoint=sb://HOST/",
		"the last key counts":        "SharedAccessKey=old;SharedAccessKeyName=old;Endpoint=sb://HOST/;KEY",
		"unknown names":              "Endpoint=sb://HOST/;KEY;OperationTimeout=00:01:00;a=;a=b=c;=d",
		"empty parts":                ";;Endpoint=sb://HOST/;;KEY;;",
		"an odd EntityPath":          "Endpoint=sb://HOST/;KEY;EntityPath=a b~c",
		"a signature and a dead key": "Endpoint=sb://HOST/;SharedAccessKeyName=<a name>;SharedAccessKey=<a key>;SIGNATURE",
	}, func(r *rig.Rig, pattern string) {
		_, key, _ := strings.Cut(r.Primary.KeyConnectionString(), ";")
		_, signature, _ := strings.Cut(r.Primary.ConnectionString(), ";")
		text := strings.NewReplacer("HOST", r.Primary.Host(), "KEY", key, "SIGNATURE", signature).Replace(pattern)

		client, err := azservicebus.NewClientFromConnectionString(text, r.Primary.ClientOptions())
		require.NoError(r, err)
		control, err := client.NewSender("orders", nil)
		require.NoError(r, err)
		require.NoError(r, control.SendMessage(r.Ctx, rig.Text("SDK"), nil))
		require.NoError(r, client.Close(r.Ctx))

		primary := r.Own(pairedns.NewFactoryFromConnectionString(text, rig.FactoryOptions(r.Primary)))
		require.Equal(r, "primary", primary.Name())
		r.Send(r.PairWith(primary, rig.Options{BacklogQueueCount: 1}), "orders", "pair")
		require.Equal(r, []string{"SDK", "pair"}, r.Arrived("orders"))
	})
}

func TestEveryHostThatTheSDKTakesGivesAFactoryAName(t *testing.T) {
	const key = ";SharedAccessKeyName=send only;SharedAccessKey=k"
	for text, want := range map[string]string{
		"Endpoint=sb://[::1]:5672" + key:                                                            "--1",
		"Endpoint=sb://[::ffff:127.0.0.1]" + key:                                                    "--ffff-127",
		"Endpoint=sb://_bus_.invalid:" + key:                                                        "_bus_",
		"Endpoint=sb://bücher.invalid./" + key:                                                      "b-cher",
		"Endpoint=sb://localhost;SharedAccessKeyName=;SharedAccessKey=;UseDevelopmentEmulator=true": "localhost",
	} {
		_, err := azservicebus.NewClientFromConnectionString(text, nil)
		require.NoError(t, err, text)
		f, err := pairedns.NewFactoryFromConnectionString(text, nil)
		require.NoError(t, err, text)
		require.Equal(t, want, f.Name())
		require.NoError(t, f.Close(t.Context()))
	}
}
