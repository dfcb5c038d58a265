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

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"
)

const wrongKey = "the key or its name is wrong"

var (
	// amqpDump is how go-amqp prints an error. The SDK's wrapper leaves nothing else to go by.
	amqpDump = regexp.MustCompile(`(?s)\*Error\{Condition: ([^,]*), Description: (.*?), Info: map\[.*?\]\}`)
	rpcDump  = regexp.MustCompile(`rpc: failed, status code (\d+) and description: `)
	sdkCode  = regexp.MustCompile(`\((?:unauthorized|connlost|locklost|timeout|notfound)\): `)
	detail   = regexp.MustCompile(`(?s)<Detail>(.{1,1000}?)</Detail>`)

	wrongKeyInText = regexp.MustCompile(`(?i)invalid ?signature|signature is invalid|token signature|key name is unknown`)
	expiredInText  = regexp.MustCompile(`(?i)expired ?token|token (is|has) expired`)
)

// describe words an error for people: the namespace, then what it said.
func describe(e *Error) string {
	text, host := e.Err.Error(), e.Host
	if response, ok := errors.AsType[*azcore.ResponseError](e.Err); ok {
		text = strings.Replace(text, response.Error(), describeResponse(response), 1)
		if raw := response.RawResponse; raw != nil && raw.Request != nil {
			host = cmp.Or(host, raw.Request.URL.Host)
		}
	}
	text = sdkCode.ReplaceAllString(amqpDump.ReplaceAllString(text, "$2 ($1)"), "")
	text = rpcDump.ReplaceAllString(text, "status $1: ")
	if text == io.EOF.Error() { // all that go-amqp says
		text = "the connection was closed from the other end"
	}
	if e.Kind == Denied && !fromCredential(e) && wrongKeyInText.MatchString(text) && !strings.Contains(text, wrongKey) {
		text = wrongKey + ": " + text
	}
	if host == "" || strings.Contains(text, host) {
		return text
	}
	return host + ": " + text
}

func describeResponse(response *azcore.ResponseError) string {
	text := fmt.Sprintf("HTTP %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	if response.RawResponse != nil {
		body, _ := runtime.Payload(response.RawResponse) // the status alone will do
		if found := detail.FindSubmatch(body); found != nil {
			text += ": " + html.UnescapeString(string(found[1]))
		}
	}
	return text
}

func fromCredential(err error) bool {
	_, inside := errors.AsType[NoToken](err)
	_, outside := errors.AsType[noToken](err)
	return inside || outside
}

// LacksRight reports whether err is a denial that a missing right could explain, as opposed to a
// wrong key, an expired token, or a credential that gave none.
func LacksRight(err error) bool {
	return KindOf(err) == Denied && !fromCredential(err) && !wrongKeyInText.MatchString(err.Error()) && !expiredInText.MatchString(err.Error())
}
