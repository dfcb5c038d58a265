package fakebus

import "strings"

const (
	cbsNode          = "$cbs"
	managementSuffix = "/$management"
	deadLetterSuffix = "/$deadletterqueue"
	transferSuffix   = "/$transfer"
	subscriptionsDir = "/subscriptions/"
)

// An address is what a link attaches to.
type address struct {
	path       string // the whole of it, as a key
	entity     string // the key of the entity
	deadLetter bool
	transfer   bool // the dead letters are those that could not be forwarded
	management bool
}

func parseAddress(s string) address {
	if strings.Contains(s, "://") {
		s = pathOf(s)
	}
	a := address{path: keyOf(s)}
	a.entity, a.management = strings.CutSuffix(a.path, managementSuffix)
	a.entity, a.deadLetter = strings.CutSuffix(a.entity, deadLetterSuffix)
	if a.deadLetter {
		a.entity, a.transfer = strings.CutSuffix(a.entity, transferSuffix)
	}
	return a
}

// keyOf returns the form in which entity names compare.
func keyOf(path string) string { return strings.ToLower(strings.Trim(path, "/")) }

// parentOf returns a key without its last segment.
func parentOf(key string) string { return key[:max(strings.LastIndexByte(key, '/'), 0)] }

// pathOf returns the path of a URL whose scheme may be missing.
func pathOf(url string) string {
	url, _, _ = strings.Cut(url, "?")
	if _, rest, ok := strings.Cut(url, "://"); ok {
		url = rest
	}
	_, path, _ := strings.Cut(url, "/")
	return path
}

// queueAt returns the messages at an address, or nil if it has no entity.
func (ns *Namespace) queueAt(a address) *queue {
	switch e := ns.entities[a.entity]; {
	case e == nil:
		return nil
	case a.transfer:
		return e.unforwarded
	case a.deadLetter:
		return e.deadLetters
	default:
		return e.queue
	}
}
