package fakebus

import (
	"encoding/xml"
	"fmt"
	"html"
	"maps"
	"path"
	"regexp"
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

// elementOrder is the order in which the service reads each description, as the .NET SDK writes it.
var elementOrder = map[entityKind][]string{
	queueEntity: strings.Fields(`LockDuration MaxSizeInMegabytes RequiresDuplicateDetection RequiresSession
		DefaultMessageTimeToLive DeadLetteringOnMessageExpiration DuplicateDetectionHistoryTimeWindow MaxDeliveryCount
		EnableBatchedOperations IsAnonymousAccessible AuthorizationRules Status ForwardTo UserMetadata SupportOrdering
		AutoDeleteOnIdle EnablePartitioning ForwardDeadLetteredMessagesTo EnableExpress MaxMessageSizeInKilobytes`),
	topicEntity: strings.Fields(`DefaultMessageTimeToLive MaxSizeInMegabytes RequiresDuplicateDetection
		DuplicateDetectionHistoryTimeWindow EnableBatchedOperations FilteringMessagesBeforePublishing IsAnonymousAccessible
		AuthorizationRules Status UserMetadata SupportOrdering AutoDeleteOnIdle EnablePartitioning
		EnableSubscriptionPartitioning EnableExpress MaxMessageSizeInKilobytes`),
	subscriptionEntity: strings.Fields(`LockDuration RequiresSession DefaultMessageTimeToLive DeadLetteringOnMessageExpiration
		DeadLetteringOnFilterEvaluationExceptions DefaultRuleDescription MaxDeliveryCount EnableBatchedOperations Status
		ForwardTo UserMetadata ForwardDeadLetteredMessagesTo AutoDeleteOnIdle`),
}

// placeOf is an element's place in elementOrder. Those that are not known come last.
func (kind entityKind) placeOf(element string) int {
	if place := slices.Index(elementOrder[kind], element); place >= 0 {
		return place
	}
	return len(elementOrder[kind])
}

var accessKey = regexp.MustCompile(`(<(?:Primary|Secondary)Key>)[^<]*`)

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

// parseEntry reads the entity that a client has put. An element that comes after one that it should
// precede is no part of the description, and is returned as it was written.
func parseEntry(body []byte) (_ entityKind, _ description, misplaced string, _ *failure) {
	var entry struct {
		Content struct {
			Description struct {
				XMLName  xml.Name
				Elements []xmlElement `xml:",any"`
			} `xml:",any"`
		} `xml:"content"`
	}
	if err := xml.Unmarshal(body, &entry); err != nil {
		return "", nil, "", fail(condArgument, "The entry is malformed: %v.", err)
	}
	kind := entityKind(strings.TrimSuffix(entry.Content.Description.XMLName.Local, "Description"))
	if kind != queueEntity && kind != topicEntity && kind != subscriptionEntity {
		return "", nil, "", fail(condArgument, "The entry describes no queue, topic or subscription.")
	}
	d, reached := description{}, 0
	for _, e := range entry.Content.Description.Elements {
		name := e.XMLName.Local
		switch place := kind.placeOf(name); {
		case e.Inner == "" || slices.Contains(runtimeElements, name):
		case place < reached:
			misplaced += element(name, e.Inner)
		default:
			d[name], reached = e.Inner, place
		}
	}
	return kind, d, misplaced, nil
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
	names := slices.Sorted(maps.Keys(e.description))
	slices.SortStableFunc(names, func(a, b string) int { return e.kind.placeOf(a) - e.kind.placeOf(b) })
	for _, name := range names {
		content := e.description[name]
		if name == "AuthorizationRules" && e.ns.manners.MaskedKeys {
			content = accessKey.ReplaceAllString(content, "$1")
		}
		b.WriteString(element(name, content))
	}
	b.WriteString(e.misplaced)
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
