package rig

import (
	"context"
	"net"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

type CredentialFunc func(context.Context, policy.TokenRequestOptions) (azcore.AccessToken, error)

func (f CredentialFunc) GetToken(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
	return f(ctx, o)
}

func OnSend(f Fault) Fault {
	f.OnSend = true
	return f
}

var BusyForTwoSeconds = Fault{Error: Busy.Error, OnSend: true, Description: "Error code : 50009. Please wait 2 seconds and try again."}

// A DialFunc opens a connection that speaks AMQP.
type DialFunc = func(context.Context) (net.Conn, error)

func OptionsDialling(ns *fakebus.Namespace, dial DialFunc) *pairedns.FactoryOptions {
	o := FactoryOptions(ns)
	o.Client.NewWebSocketConn = func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) { return dial(ctx) }
	return o
}

var PremiumTier = &fakebus.Options{Tier: fakebus.Premium}

func (r *Rig) AnswerAdminWith(status int) {
	r.Secondary.InterceptAdmin(func(string, string) int { return status })
}

func (r *Rig) FactoryWithRights(ns *fakebus.Namespace, rights fakebus.Rights) *pairedns.Factory {
	return r.Own(pairedns.NewFactoryFromConnectionString(ns.ConnectionStringWith(rights), FactoryOptions(ns)))
}

var (
	CreditRules  = map[string]fakebus.CreditRule{"strict": fakebus.StrictCredits, "overdrawn": fakebus.OverdrawnCredits}
	StandardTier = &fakebus.Options{Credits: fakebus.StrictCredits}
)

func (r *Rig) Latency(roundTrip time.Duration) {
	r.Primary.SetLatency(roundTrip)
	r.Secondary.SetLatency(roundTrip)
}
