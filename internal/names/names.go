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

const maxLength = 260

// DefaultBacklogCount is how many backlog queues a pair has unless it is told.
const DefaultBacklogCount = 10

// MaxBacklogCount is the most queues that a Premium messaging unit holds.
const MaxBacklogCount = 1000

// Check reports why path is not the plain path of a queue or topic, or nil if it is.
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
		if !alphanumeric(r) && !strings.ContainsRune(".-_/", r) {
			return fmt.Errorf("the name contains %q; only letters, digits and . - _ / are allowed", r)
		}
	}
	switch {
	case !alphanumeric(rune(path[0])) || !alphanumeric(rune(path[len(path)-1])):
		return errors.New("the name must start and end with a letter or digit")
	case !strings.Contains(path, "/"):
		return nil
	case strings.Contains(path, "//"), strings.Contains(path, "/./"), strings.Contains(path, "/../"):
		return errors.New("the name has an empty or relative segment")
	case strings.Contains(Key(path), "/subscriptions/"):
		return errors.New("the name is a subscription; send to its topic")
	}
	return nil
}

// Entity returns the plain path of a queue or topic that is given as "orders", as "/orders", or as
// its URL on host, which may have a port. Its errors quote no more than those of [Check].
func Entity(text, host string) (path string, err error) {
	path = strings.TrimPrefix(text, "/")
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
		path = strings.TrimSuffix(strings.TrimPrefix(u.Path, "/"), "/")
	}
	if err := Check(path); err != nil {
		return "", err
	}
	return path, nil
}

// sameHost compares ports only if both have one, as a namespace has one for each protocol.
func sameHost(a, b *url.URL) bool {
	return strings.EqualFold(a.Hostname(), b.Hostname()) && (a.Port() == b.Port() || a.Port() == "" || b.Port() == "")
}

func alphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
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
