package entities

import (
	"context"
	"errors"
	"net/http"
	"regexp"
	"slices"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
)

// ErrKeysMasked means that an entity's status must not be changed by this identity.
var ErrKeysMasked = errors.New("it has access keys that this identity may not read, and a change would write them back empty: " +
	"use an identity that may list its keys, or set its status in the Azure portal")

// Status reads the status of a queue or topic, or returns ErrMissing. keysMasked tells that
// SetStatus would fail with ErrKeysMasked.
func Status(ctx context.Context, client *mgmt.Client, name string) (status admin.EntityStatus, keysMasked bool, err error) {
	e, err := client.Entity(ctx, name)
	if err != nil {
		return "", false, err
	}
	return e.Status(), hasMaskedKeys(e), nil
}

func hasMaskedKeys(e *mgmt.Entity) bool {
	rules := mgmt.ValueOf(e.Queue).AuthorizationRules
	if e.Topic != nil {
		rules = e.Topic.AuthorizationRules
	}
	return slices.ContainsFunc(rules, func(rule admin.AuthorizationRule) bool {
		return rule.KeyName != nil && mgmt.ValueOf(rule.PrimaryKey) == ""
	})
}

var (
	description   = regexp.MustCompile(`(?s)<(?:Queue|Topic)Description[ >].*</(?:Queue|Topic)Description>`)
	statusElement = regexp.MustCompile(`<Status>\w+</Status>`)
)

// A StatusChange is what [SetStatus] found, and what it left. Each is empty if it is
// not known.
type StatusChange struct{ Found, Left admin.EntityStatus }

// SetStatus changes the status of a queue or topic from one to another, and nothing else. It leaves
// any other status alone.
//
// An update replaces the whole description, and the SDK leaves out the settings that it has no
// field for, such as EnableExpress. So what goes back is the service's own text. It is sent only
// once, since sending it later would undo what others had changed meanwhile: call again instead.
func SetStatus(ctx context.Context, client *mgmt.Client, name string, from, to admin.EntityStatus) (StatusChange, error) {
	e, err := client.Entity(ctx, name)
	if err != nil {
		return StatusChange{}, err
	}
	found := e.Status()
	if found != from {
		return StatusChange{found, found}, nil
	}
	if hasMaskedKeys(e) {
		return StatusChange{found, found}, ErrKeysMasked
	}
	text := string(description.Find(e.Text))
	if len(statusElement.FindAllString(text, 2)) != 1 {
		return StatusChange{found, found}, mgmt.ErrMalformed
	}
	body := `<entry xmlns="http://www.w3.org/2005/Atom"><content type="application/xml">` +
		statusElement.ReplaceAllLiteralString(text, "<Status>"+string(to)+"</Status>") + `</content></entry>`

	// The SDK still signs the request, and the entities that it forwards to.
	ctx = mgmt.WithBody(mgmt.WithoutRetries(ctx), body)
	_, err = mgmt.Ask(ctx, client, func(ctx context.Context) (_ struct{}, err error) {
		if e.Queue != nil {
			_, err = client.SDK.UpdateQueue(ctx, name, *e.Queue, nil)
		} else {
			_, err = client.SDK.UpdateTopic(ctx, name, *e.Topic, nil)
		}
		return struct{}{}, err
	})
	switch code := mgmt.HTTPStatus(err); {
	case err == nil:
		return StatusChange{found, to}, nil
	case code == 0, code == http.StatusRequestTimeout, code >= http.StatusInternalServerError: // it may have been made
		return StatusChange{Found: found}, err
	}
	return StatusChange{found, found}, err
}
