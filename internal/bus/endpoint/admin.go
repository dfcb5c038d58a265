package endpoint

import (
	"context"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
)

// NewAdmin returns a management client, and a function that closes its idle connections.
func (e *Endpoint) NewAdmin(options *admin.ClientOptions) (client *admin.Client, closeIdle func(), err error) {
	var own admin.ClientOptions
	if options != nil {
		own = *options
	}
	closeIdle = func() {}
	if own.Transport == nil {
		// The SDK's default transport is shared by the process, and would outlive Close.
		transport := &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: e.options.TLSConfig.Clone()}
		own.Transport, closeIdle = &http.Client{Transport: transport}, transport.CloseIdleConnections
		if e.plaintext() && e.options.TLSConfig == nil {
			transport.Proxy = nil // as for AMQP
			own.Transport = plainHTTP{own.Transport, net.JoinHostPort(splitPort(e.host, emulatorAdminPort))}
		}
	}
	own.PerCallPolicies = append(slices.Clip(own.PerCallPolicies), denials{e})
	if e.secret != nil {
		client, err = admin.NewClientFromConnectionString(e.secret.canonical(), &own)
	} else {
		signIn := &signIn{endpoint: e}
		own.PerCallPolicies = append(own.PerCallPolicies, signIn)
		client, err = admin.NewClient(e.host, signIn, &own)
	}
	return client, closeIdle, err
}

// emulatorAdminPort is where Microsoft's emulator serves management calls unless it is told.
const emulatorAdminPort = "5300"

// plainHTTP sends management calls to an emulator. The SDK's admin client knows only https.
type plainHTTP struct {
	next    policy.Transporter
	address string
}

func (p plainHTTP) Do(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	request.URL.Scheme, request.URL.Host = "http", p.address
	return p.next.Do(request)
}

// denials is a step of a management client's pipeline that explains a refusal of the credentials.
type denials struct{ endpoint *Endpoint }

func (d denials) Do(request *policy.Request) (*http.Response, error) {
	response, err := request.Next()
	if err == nil && response.StatusCode == http.StatusUnauthorized {
		return nil, d.endpoint.Explain(runtime.NewResponseError(response), strings.Trim(request.Raw().URL.Path, "/"))
	}
	return response, err
}

// signIn is a management client's credential, and a step of its pipeline that gets the token ahead
// of each call. Left to itself the SDK would ask without the call's context, and its retry loop
// would replace the credential's error with the context's.
type signIn struct {
	endpoint *Endpoint
	token    atomic.Pointer[azcore.AccessToken]
}

func (s *signIn) Do(request *policy.Request) (*http.Response, error) {
	ctx := request.Raw().Context()
	if err := ctx.Err(); err != nil { // no fault of the credential's
		return nil, err
	}
	token, err := s.endpoint.token(ctx)
	if err != nil {
		return nil, err
	}
	s.token.Store(&token)
	return request.Next()
}

func (s *signIn) GetToken(context.Context, policy.TokenRequestOptions) (azcore.AccessToken, error) {
	return *s.token.Load(), nil // the SDK asks further down the pipeline than Do
}
