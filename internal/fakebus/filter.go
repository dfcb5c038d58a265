package fakebus

import (
	"cmp"
	"fmt"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/Azure/go-amqp"
)

// A filter is a rule's condition, as the admin API spells it.
type filter struct {
	typedElement

	SQL        string      `xml:"SqlExpression"`
	Parameters []parameter `xml:"Parameters>KeyValueOfstringanyType"`

	Properties []parameter  `xml:"Properties>KeyValueOfstringanyType"`
	System     []xmlElement `xml:",any"`
}

type parameter struct {
	Key   string
	Value struct {
		Type string `xml:"type,attr"`
		Text string `xml:",chardata"`
	}
}

func (p parameter) value() any {
	if strings.HasSuffix(p.Value.Type, "string") {
		return p.Value.Text
	}
	v, _ := literal(p.Value.Text)
	return v
}

func (f *filter) matches(c *content) (bool, error) {
	switch f.Type {
	case "TrueFilter":
		return true, nil
	case "FalseFilter":
		return false, nil
	case "CorrelationFilter":
		return f.correlates(decode(c.raw)), nil
	default:
		return f.evaluate(decode(c.raw))
	}
}

func (f *filter) correlates(m *amqp.Message) bool {
	for _, e := range f.System {
		if !compare(systemProperty(m, e.XMLName.Local), "=", e.Text) {
			return false
		}
	}
	for _, p := range f.Properties {
		if !compare(userProperty(m, p.Key), "=", p.value()) {
			return false
		}
	}
	return true
}

const sqlOperand = `('(?:[^']|'')*'|[\w.@-]+)`

var sqlComparison = regexp.MustCompile(`(?i)^\s*` + sqlOperand + `\s*(<>|!=|<=|>=|=|<|>)\s*` + sqlOperand + `\s*(AND\b|OR\b|$)`)

// evaluate knows comparisons joined by AND and OR, and no more of the service's SQL.
func (f *filter) evaluate(m *amqp.Message) (bool, error) {
	earlier, current := false, true
	for rest := f.SQL; ; {
		found := sqlComparison.FindStringSubmatch(rest)
		if found == nil {
			return false, fmt.Errorf("the fake broker cannot evaluate the filter %q", f.SQL)
		}
		current = current && compare(f.operand(m, found[1]), found[2], f.operand(m, found[3]))
		switch strings.ToUpper(found[4]) {
		case "":
			return earlier || current, nil
		case "OR":
			earlier, current = earlier || current, true
		}
		rest = rest[len(found[0]):]
	}
}

func (f *filter) operand(m *amqp.Message, text string) any {
	if v, ok := literal(text); ok {
		return v
	}
	for _, p := range f.Parameters {
		if p.Key == text {
			return p.value()
		}
	}
	if name, ok := strings.CutPrefix(strings.ToLower(text), "sys."); ok {
		return systemProperty(m, name)
	}
	return userProperty(m, strings.TrimPrefix(text, "user."))
}

func literal(text string) (any, bool) {
	if len(text) >= 2 && text[0] == '\'' {
		return strings.ReplaceAll(text[1:len(text)-1], "''", "'"), true
	}
	if word := strings.ToLower(text); word == "true" || word == "false" {
		return word == "true", true
	}
	if n, err := strconv.ParseFloat(text, 64); err == nil {
		return n, true
	}
	return nil, false
}

func systemProperty(m *amqp.Message, name string) any {
	p := cmp.Or(m.Properties, &amqp.MessageProperties{})
	return scalar(map[string]any{
		"messageid": p.MessageID, "correlationid": p.CorrelationID, "to": p.To, "replyto": p.ReplyTo, "label": p.Subject,
		"sessionid": p.GroupID, "replytosessionid": p.ReplyToGroupID, "contenttype": p.ContentType,
	}[strings.ToLower(name)])
}

func userProperty(m *amqp.Message, name string) any {
	for key, v := range m.ApplicationProperties {
		if strings.EqualFold(key, name) {
			return scalar(v)
		}
	}
	return nil
}

// scalar returns a string, a float64, a bool or nil.
func scalar(value any) any {
	switch v := reflect.Indirect(reflect.ValueOf(value)); {
	case v.Kind() == reflect.String:
		return v.String()
	case v.Kind() == reflect.Bool:
		return v.Bool()
	case v.CanInt() || v.CanUint() || v.CanFloat():
		return v.Convert(reflect.TypeFor[float64]()).Float()
	default:
		return nil
	}
}

// compare is false if a value is missing, or the two differ in type.
func compare(a any, operator string, b any) bool {
	if a == nil || reflect.TypeOf(a) != reflect.TypeOf(b) {
		return false
	}
	order := strings.Compare(fmt.Sprint(a), fmt.Sprint(b))
	if n, ok := a.(float64); ok {
		order = cmp.Compare(n, b.(float64))
	}
	if operator == "!=" {
		operator = "<>"
	}
	return strings.Contains(operator, [...]string{"<", "=", ">"}[order+1])
}
