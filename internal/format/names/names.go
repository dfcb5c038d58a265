// Package names knows what entities and backlog queues may be called.
package names

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// maxLength is the service's limit on the path of a queue or topic.
const maxLength = 260

// DefaultBacklogCount is how many backlog queues a pair has unless it is told, as in the original
// paired namespaces. Processes that differ on it leave messages unread, so it never changes.
const DefaultBacklogCount = 10

// MaxBacklogCount is the most queues that a Premium messaging unit holds.
const MaxBacklogCount = 1000

// Check reports why path is not the plain path of a queue or topic, or nil if it is.
//
// It refuses only what would address something else, and what the service is known to refuse. The
// documented rule for a name's first and last character is not among these: names that break it exist.
// The error quotes one character at most, as what was passed may be a misplaced secret.
func Check(path string) error {
	switch {
	case path == "":
		return errors.New("the name is empty")
	case len(path) > maxLength:
		return fmt.Errorf("the name has %d characters, over the limit of %d", len(path), maxLength)
	case strings.Contains(path, "://"):
		return errors.New("the name is a URL, not the path of a queue or topic")
	}
	for _, r := range path {
		switch {
		case r == '~':
			return errors.New("the name contains '~', which is how the Azure portal and templates spell '/'; write '/'")
		case r != '/' && !allowedInSegment(r):
			return fmt.Errorf("the name contains %q; only letters, digits and . - _ / are allowed", r)
		}
	}
	for segment := range strings.SplitSeq(path, "/") {
		if segment == "" || segment == "." || segment == ".." { // as part of a URL, it would lead elsewhere
			return errors.New("the name has an empty or relative segment")
		}
	}
	if _, _, ok := CutSubscription(path); ok {
		return errors.New("the name is a subscription; send to its topic")
	}
	return nil
}

// CutSubscription splits "topic/subscriptions/name", in any case. For any other path it returns that
// path and false.
func CutSubscription(path string) (topic, name string, ok bool) {
	const folder = "/subscriptions/"
	nameAt := strings.LastIndexByte(path, '/') + 1
	folderAt := nameAt - len(folder)
	if folderAt <= 0 || nameAt == len(path) || !strings.EqualFold(path[folderAt:nameAt], folder) {
		return path, "", false
	}
	return path[:folderAt], path[nameAt:], true
}

// Segment makes text fit to be one segment of a name, with a hyphen for each character that is not.
func Segment(text string) string {
	return strings.Map(func(r rune) rune {
		if allowedInSegment(r) {
			return r
		}
		return '-'
	}, text)
}

// Entity returns the plain path of a queue or topic that is given as "orders", as "/orders/", or as
// its URL on host, which may have a port. Its errors quote no more than those of [Check].
func Entity(text, host string) (path string, err error) {
	path = text
	if strings.Contains(text, "://") {
		u, err := url.Parse(text)
		switch {
		case err != nil || !slices.Contains([]string{"sb", "amqp", "amqps", "http", "https"}, u.Scheme):
			return "", fmt.Errorf("the name is neither a path nor a URL such as sb://%s/orders", host)
		case !sameHost(u, &url.URL{Host: host}):
			return "", fmt.Errorf("the name is a URL of another namespace than %s", host)
		case u.User != nil || u.RawQuery != "" || u.Fragment != "":
			return "", errors.New("the name is a URL with more in it than a host and a path")
		}
		path = u.Path
	}
	path = strings.TrimSuffix(strings.TrimPrefix(path, "/"), "/")
	if err := Check(path); err != nil {
		return "", err
	}
	return path, nil
}

// sameHost compares ports only if both have one, as a namespace has one for each protocol.
func sameHost(a, b *url.URL) bool {
	return strings.EqualFold(a.Hostname(), b.Hostname()) && (a.Port() == b.Port() || a.Port() == "" || b.Port() == "")
}

// allowedInSegment is the service's rule. Other alphabets would also make [Key] unsafe, as some of
// their capitals have a lower case in ASCII.
func allowedInSegment(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '.' || r == '-' || r == '_'
}

// Key is the form in which names are compared: the service ignores case.
func Key(path string) string { return strings.ToLower(path) }

// BacklogPrefix is what the names of all of a primary's backlog queues start with.
func BacklogPrefix(primary string) string { return primary + "/x-servicebus-transfer/" }

// Lease names the queue whose session lock elects one of a primary's syphons.
func Lease(primary string) string { return primary + "/x-pairedns-lease" }

// Backlog names the first count backlog queues of a primary.
func Backlog(primary string, count int) []string {
	queues := make([]string, count)
	for i := range queues {
		queues[i] = BacklogPrefix(primary) + strconv.Itoa(i)
	}
	return queues
}
