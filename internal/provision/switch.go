package provision

import (
	"context"
	"net/http"
	"regexp"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/streaming"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
)

// Status reads the status of a queue or topic, or returns ErrMissing.
func (p *Provisioner) Status(ctx context.Context, name string) (admin.EntityStatus, error) {
	e, err := p.entity(ctx, name)
	if err != nil {
		return "", err
	}
	return valueOf(e.behaviour().status), nil
}

var (
	description   = regexp.MustCompile(`(?s)<(?:Queue|Topic)Description[ >].*</(?:Queue|Topic)Description>`)
	statusElement = regexp.MustCompile(`<Status>\w+</Status>`)
)

// A StatusChange is what [Provisioner.SetStatus] found, and what it left. Each is empty if it is
// not known.
type StatusChange struct{ Found, Left admin.EntityStatus }

// SetStatus changes the status of a queue or topic from one to another, and nothing else. It leaves
// any other status alone. The Provisioner's client must have been made with [VerbatimOptions].
//
// An update replaces the whole description, and the SDK leaves out the settings that it has no
// field for, such as EnableExpress. So what goes back is the service's own text. It is sent only
// once, since sending it later would undo what others had changed meanwhile: call again instead.
func (p *Provisioner) SetStatus(ctx context.Context, name string, from, to admin.EntityStatus) (StatusChange, error) {
	var answer *http.Response
	e, err := p.entity(policy.WithCaptureResponse(ctx, &answer), name)
	if err != nil {
		return StatusChange{}, err
	}
	found := valueOf(e.behaviour().status)
	if found != from {
		return StatusChange{found, found}, nil
	}
	entry, err := runtime.Payload(answer)
	text := string(description.Find(entry))
	if err != nil || len(statusElement.FindAllString(text, 2)) != 1 {
		return StatusChange{found, found}, errMalformed
	}
	body := `<entry xmlns="http://www.w3.org/2005/Atom"><content type="application/xml">` +
		statusElement.ReplaceAllLiteralString(text, "<Status>"+string(to)+"</Status>") + `</content></entry>`

	// The SDK still signs the request, and the entities that it forwards to.
	ctx = context.WithValue(WithoutRetries(ctx), verbatim{}, body)
	_, err = ask(ctx, p, func(ctx context.Context) (_ struct{}, err error) {
		if e.queue != nil {
			_, err = p.admin.UpdateQueue(ctx, name, *e.queue, nil)
		} else {
			_, err = p.admin.UpdateTopic(ctx, name, *e.topic, nil)
		}
		return struct{}{}, err
	})
	switch code := status(err); {
	case err == nil:
		return StatusChange{found, to}, nil
	case code == 0, code == http.StatusRequestTimeout, code >= http.StatusInternalServerError: // it may have been made
		return StatusChange{Found: found}, err
	}
	return StatusChange{found, found}, err
}

// VerbatimOptions are those of a management client on which [Provisioner.SetStatus] is used.
func VerbatimOptions() *admin.ClientOptions {
	options := &admin.ClientOptions{}
	options.PerCallPolicies = []policy.Policy{verbatim{}}
	return options
}

// verbatim is a step of the pipeline that replaces a request's body, and the key of that body in
// the request's context.
type verbatim struct{}

func (verbatim) Do(request *policy.Request) (*http.Response, error) {
	if body, ok := request.Raw().Context().Value(verbatim{}).(string); ok {
		if err := request.SetBody(streaming.NopCloser(strings.NewReader(body)), request.Raw().Header.Get("Content-Type")); err != nil {
			return nil, err
		}
	}
	return request.Next()
}
