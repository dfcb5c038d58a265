package fakebus

import (
	"encoding/xml"
	"fmt"
	"html"
	"maps"
	"path"
	"slices"
	"strings"
	"time"
)

const (
	atomXMLNS    = `xmlns="http://www.w3.org/2005/Atom"`
	serviceXMLNS = `xmlns="http://schemas.microsoft.com/netservices/2010/10/servicebus/connect" ` +
		`xmlns:i="http://www.w3.org/2001/XMLSchema-instance"`
)

// runtimeElements are the broker's to write, whatever a client sends back.
var runtimeElements = []string{
	"SizeInBytes", "MessageCount", "SubscriptionCount", "CountDetails", "CreatedAt", "UpdatedAt", "AccessedAt",
}

// noSuchEntity is the service's answer for a missing entity, with status 200.
var noSuchEntity = atomFeed("Publicly Listed Services")

type xmlElement struct {
	XMLName xml.Name
	Inner   string `xml:",innerxml"`
	Text    string `xml:",chardata"`
}

// A typedElement is a filter or an action, kept as written so that it reads back the same.
type typedElement struct {
	Type       string     `xml:"type,attr"`
	Attributes []xml.Attr `xml:",any,attr"`
	Inner      string     `xml:",innerxml"`
}

func (e typedElement) encode(name string) string {
	var prefixes strings.Builder // which Inner may use
	for _, a := range e.Attributes {
		if a.Name.Space == "xmlns" {
			fmt.Fprintf(&prefixes, ` xmlns:%s="%s"`, a.Name.Local, html.EscapeString(a.Value))
		}
	}
	return fmt.Sprintf(`<%s i:type="%s"%s>%s</%[1]s>`, name, html.EscapeString(e.Type), prefixes.String(), e.Inner)
}

// parseEntry reads the entity that a client has put.
func parseEntry(body []byte) (entityKind, description, *failure) {
	var entry struct {
		Content struct {
			Description struct {
				XMLName  xml.Name
				Elements []xmlElement `xml:",any"`
			} `xml:",any"`
		} `xml:"content"`
	}
	if err := xml.Unmarshal(body, &entry); err != nil {
		return "", nil, fail(condArgument, "The entry is malformed: %v.", err)
	}
	kind := entityKind(strings.TrimSuffix(entry.Content.Description.XMLName.Local, "Description"))
	if kind != queueEntity && kind != topicEntity && kind != subscriptionEntity {
		return "", nil, fail(condArgument, "The entry describes no queue, topic or subscription.")
	}
	d := description{}
	for _, e := range entry.Content.Description.Elements {
		if e.Inner != "" && !slices.Contains(runtimeElements, e.XMLName.Local) {
			d[e.XMLName.Local] = e.Inner
		}
	}
	return kind, d, nil
}

func element[T string | int | int64](name string, content T) string {
	return fmt.Sprintf("<%s>%v</%s>", name, content, name)
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

func (ns *Namespace) atomEntry(id, title, root, content string) string {
	return fmt.Sprintf(`<entry %s><id>https://%s/%s</id><title type="text">%s</title>`+
		`<content type="application/xml"><%s %s>%s</%s></content></entry>`,
		atomXMLNS, html.EscapeString(ns.Host()), html.EscapeString(id), html.EscapeString(title), root, serviceXMLNS, content, root)
}

func atomFeed(title string, entries ...string) string {
	return fmt.Sprintf(`<feed %s><title type="text">%s</title>%s</feed>`, atomXMLNS, title, strings.Join(entries, ""))
}

func (e *entity) atomEntry() string {
	var b strings.Builder
	for _, name := range slices.Sorted(maps.Keys(e.description)) {
		b.WriteString(element(name, e.description[name]))
	}
	q, dead := e.queue, e.deadLetters.all.len
	held, ready := q.all.len, q.inState[active]
	if e.ns.manners.StaleCounts {
		held, ready = 0, 0
	}
	b.WriteString(element("SizeInBytes", e.size()) +
		element("MessageCount", held+dead+e.unforwarded.all.len) +
		element("CreatedAt", formatTime(e.created)) +
		element("UpdatedAt", formatTime(e.updated)) +
		element("AccessedAt", formatTime(e.updated)) +
		element("CountDetails", element("ActiveMessageCount", ready)+
			element("DeadLetterMessageCount", dead)+
			element("ScheduledMessageCount", q.inState[scheduled])+
			element("TransferMessageCount", 0)+
			element("TransferDeadLetterMessageCount", e.unforwarded.all.len)))

	title := e.path
	switch e.kind {
	case topicEntity:
		b.WriteString(element("SubscriptionCount", len(e.subscriptions)))
	case subscriptionEntity:
		title = path.Base(title)
	}
	return e.ns.atomEntry(e.path, title, string(e.kind)+"Description", b.String())
}

func (ns *Namespace) namespaceInfo() string {
	return ns.atomEntry("$namespaceinfo", ns.name, "NamespaceInfo",
		element("CreatedTime", formatTime(ns.created))+
			element("MessagingSKU", ns.options.Tier.String())+
			element("ModifiedTime", formatTime(ns.created))+
			element("Name", html.EscapeString(ns.name))+
			element("NamespaceType", "Messaging"))
}
