package fakebus

import (
	"cmp"
	"encoding/xml"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

const defaultRuleName = "$Default"

var rulePath = regexp.MustCompile(`(?i)^(.+/subscriptions/[^/]+)/rules(?:/([^/]+))?$`)

// A rule picks a topic's messages for a subscription. Its action is kept, but not run.
type rule struct {
	Name   string
	Filter filter
	Action typedElement
}

var noAction = typedElement{Type: "EmptyRuleAction"}

func sqlRule(expression string) *rule {
	f := filter{SQL: cmp.Or(expression, "1=1")}
	if f.Type = "SqlFilter"; expression == "" {
		f.Type = "TrueFilter"
	}
	f.Inner = element("SqlExpression", html.EscapeString(f.SQL))
	return &rule{Name: defaultRuleName, Filter: f, Action: noAction}
}

// parseRule reads the content of a RuleDescription.
func parseRule(content string) (*rule, *failure) {
	r := &rule{Action: noAction}
	if err := xml.Unmarshal([]byte(element("Rule", content)), r); err != nil || r.Filter.Type == "" {
		return nil, fail(condArgument, "The rule is malformed, or has no filter.")
	}
	r.Name = cmp.Or(r.Name, defaultRuleName)
	return r, nil
}

// takeCopies gives a subscription its copies of a topic's message: one for all the
// matching rules without an action, and one for each with.
func (e *entity) takeCopies(original message) {
	newCopy := func() *message {
		m := original
		m.seq, m.ttl = e.nextSeq(), min(m.ttl, e.defaultTTL)
		return &m
	}
	plain := false
	for _, r := range e.rules {
		switch matches, err := r.Filter.matches(original.content); {
		case err != nil:
			m := newCopy()
			m.modify(deadLetterProperties("FilterEvaluationFailed", err.Error()))
			e.deadLetters.add(m)
		case !matches:
		case r.Action.Inner != "":
			e.queue.add(newCopy())
		default:
			plain = true
		}
	}
	if plain {
		e.queue.add(newCopy())
	}
}

// filterCount is how many filters a topic tries on each message.
func (e *entity) filterCount() (n int) {
	for _, sub := range e.subscriptions {
		n += len(sub.rules)
	}
	return n
}

// ruleAt splits the path of a rule, or with the name "" of the list of them. The
// subscription is nil if there is none.
func (ns *Namespace) ruleAt(path string) (sub *entity, name string, ok bool) {
	found := rulePath.FindStringSubmatch(path)
	if found == nil {
		return nil, "", false
	}
	return ns.entities[keyOf(found[1])], found[2], true
}

// serveRule answers an admin request about a subscription's rules.
func (e *entity) serveRule(method, name string, query url.Values, body []byte, update bool) adminReply {
	i := slices.IndexFunc(e.rules, func(r *rule) bool { return strings.EqualFold(r.Name, name) })
	switch {
	case method == http.MethodGet && name == "":
		return adminReply{http.StatusOK, feedPage("Rules", e.rules, e.ruleEntry, query)}
	case i < 0 && (method != http.MethodPut || update):
		return adminRefusal(notFound(e.path + "/Rules/" + name))
	case method == http.MethodGet:
		return adminReply{http.StatusOK, e.ruleEntry(e.rules[i])}
	case method == http.MethodDelete:
		e.rules = slices.Delete(e.rules, i, i+1)
		return adminReply{status: http.StatusOK}
	case i >= 0 && !update:
		return adminRefusal(alreadyExists(e.path + "/Rules/" + name))
	}

	var entry struct {
		Description struct {
			Inner string `xml:",innerxml"`
		} `xml:"content>RuleDescription"`
	}
	_ = xml.Unmarshal(body, &entry) // parseRule refuses what is left of a malformed one
	r, f := parseRule(entry.Description.Inner)
	if f != nil {
		return adminRefusal(f)
	}
	r.Name = cmp.Or(name, r.Name)
	if update {
		e.rules[i] = r
		return adminReply{http.StatusOK, e.ruleEntry(r)}
	}
	e.rules = append(e.rules, r)
	return adminReply{http.StatusCreated, e.ruleEntry(r)}
}

func (e *entity) ruleEntry(r *rule) string {
	return e.ns.atomEntry(e.path+"/Rules/"+r.Name, r.Name, "RuleDescription",
		r.Filter.encode("Filter")+r.Action.encode("Action")+element("Name", html.EscapeString(r.Name)))
}
