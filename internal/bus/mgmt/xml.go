package mgmt

import (
	"bytes"
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/streaming"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/failure"
)

// ClientOptions returns options, which may be nil, with the step that a Client's client needs.
func ClientOptions(options *admin.ClientOptions) *admin.ClientOptions {
	own := *cmp.Or(options, &admin.ClientOptions{})
	own.PerCallPolicies = append(slices.Clip(own.PerCallPolicies), translator{})
	own.PerRetryPolicies = append(slices.Clip(own.PerRetryPolicies), throttleWatch{})
	return &own
}

// translator is a step of the client's pipeline that stands between the SDK's XML and the service's.
// It works around these faults of the SDK:
//
//   - It writes a queue's ForwardTo and UserMetadata too late, where the service ignores them.
//   - It cannot read a rule with a long, a duration or a dateTime without a zone, and rounds a double.
//   - It leaves out the settings that it has no field for. See [verbatim].
//   - Its error does not tell a namespace that is out of reach from an answer that it cannot read.
type translator struct{}

// verbatim is the key, in a request's context, of a body to send in place of the SDK's.
type verbatim struct{}

// WithBody has the calls under the context send body in place of what the SDK writes.
func WithBody(ctx context.Context, body string) context.Context {
	return context.WithValue(ctx, verbatim{}, body)
}

func (translator) Do(request *policy.Request) (*http.Response, error) {
	if err := translateBody(request); err != nil {
		return nil, err
	}
	response, err := request.Next()
	if err != nil {
		if HTTPStatus(err) == 0 && failure.KindOf(err).Outage() {
			err = unansweredError{err}
		}
		return nil, err
	}
	body, err := runtime.Payload(response)
	if err != nil {
		return nil, err
	}
	if isWebPage(body) && response.StatusCode != http.StatusUnauthorized {
		return nil, unansweredError{fmt.Errorf("a proxy or gateway has answered in the management API's place, with HTTP %d", response.StatusCode)}
	}
	response.Body = io.NopCloser(bytes.NewReader(ruleValue.ReplaceAllFunc(body, wrapValue)))
	_, err = runtime.Payload(response) // after which it can be read more than once
	return response, err
}

// isWebPage tells a page for people from the service's answers, which are XML or empty.
func isWebPage(body []byte) bool { return strings.HasPrefix(http.DetectContentType(body), "text/html") }

func translateBody(request *policy.Request) error {
	if request.Body() == nil {
		return nil
	}
	body, given := request.Raw().Context().Value(verbatim{}).(string)
	if !given {
		written, err := io.ReadAll(request.Body())
		if err != nil {
			return err
		}
		body = wrappedValue.ReplaceAllString(inServiceOrder(string(written)), unwrappedValue)
	}
	return request.SetBody(streaming.NopCloser(strings.NewReader(body)), request.Raw().Header.Get("Content-Type"))
}

type unansweredError struct{ error }

func (e unansweredError) Unwrap() error { return e.error }

// Unanswered reports whether err is that of a call to which no response came from the management API.
func Unanswered(err error) bool {
	_, unanswered := errors.AsType[unansweredError](err)
	return unanswered
}

var (
	// afterForwardTo is the first of the elements that must follow ForwardTo and UserMetadata.
	afterForwardTo = regexp.MustCompile(`<(?:SupportOrdering|AutoDeleteOnIdle|EnablePartitioning|EnableExpress|ForwardDeadLetteredMessagesTo)>`)
	writtenLate    = regexp.MustCompile(`<(?:ForwardTo|UserMetadata)>[^<]*</\w+>`)
)

// inServiceOrder moves the elements of a queue's description that the SDK writes too late. It writes
// topics and subscriptions in order.
func inServiceOrder(body string) string {
	at := afterForwardTo.FindStringIndex(body)
	if at == nil || !strings.Contains(body, "<QueueDescription") {
		return body
	}
	head, tail := body[:at[0]], body[at[0]:]
	return head + strings.Join(writtenLate.FindAllString(tail, -1), "") + writtenLate.ReplaceAllString(tail, "")
}

// ForwardsOutOfOrder reports whether a queue's description has its ForwardTo where the service shows
// it back, and ignores it.
func ForwardsOutOfOrder(description []byte) bool {
	at := afterForwardTo.FindIndex(description)
	return at != nil && bytes.LastIndex(description, []byte("<ForwardTo>")) > at[0]
}

// A rule's value of a type that the SDK would spoil passes through it as a string: a mark, the type's
// namespace and name, and the text. The mark is a character for private use, which no filter begins with.
const (
	valueMark      = "\uE000"
	schemaXMLNS    = "http://www.w3.org/2001/XMLSchema"
	instanceXMLNS  = schemaXMLNS + "-instance"
	unwrappedValue = `<Value xmlns:i="` + instanceXMLNS + `" i:type="v:$2" xmlns:v="$1">$3</Value>`
)

var (
	ruleValue    = regexp.MustCompile(`<Value [^>]*>[^<]*</Value>`)
	wrappedValue = regexp.MustCompile(`<Value [^>]*>` + valueMark + `([^\s<"]+) (\w+) ([^<]*)</Value>`)
)

func wrapValue(element []byte) []byte {
	var value struct {
		Type       string     `xml:"type,attr"`
		Attributes []xml.Attr `xml:",any,attr"`
		Text       string     `xml:",innerxml"`
	}
	_ = xml.Unmarshal(element, &value) // a malformed one has no type, and is left for the SDK to refuse
	prefix, name, _ := strings.Cut(value.Type, ":")
	if name == "" || name == "string" || name == "boolean" || name == "int" {
		return element
	}
	namespace := schemaXMLNS
	for _, attribute := range value.Attributes {
		if attribute.Name == (xml.Name{Space: "xmlns", Local: prefix}) {
			namespace = attribute.Value
		}
	}
	return fmt.Appendf(nil, `<Value xmlns:i="%s" i:type="v:string" xmlns:v="%s">%s%s %s %s</Value>`,
		instanceXMLNS, schemaXMLNS, valueMark, namespace, name, value.Text)
}
