package transport

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// fields is what a client has put on the wire, one value to a line: where it stands, such as
// "attach to orders.target.address", and its AMQP type and content, such as "string orders".
// The order of a map's entries and the width of an encoding do not show, and nulls in a list are left out.
type fields map[string]string

// composites holds the name of each described type of the standard, and then those of its fields.
var composites = map[byte]string{
	frame.CodeSASLInit: "sasl-init mechanism initial-response hostname",
	frame.CodeOpen: "open container-id hostname max-frame-size channel-max idle-time-out outgoing-locales incoming-locales " +
		"offered-capabilities desired-capabilities properties",
	frame.CodeBegin: "begin remote-channel next-outgoing-id incoming-window outgoing-window handle-max " +
		"offered-capabilities desired-capabilities properties",
	frame.CodeAttach: "attach name handle role snd-settle-mode rcv-settle-mode source target unsettled incomplete-unsettled " +
		"initial-delivery-count max-message-size offered-capabilities desired-capabilities properties",
	frame.CodeTransfer: "transfer handle delivery-id delivery-tag message-format settled more rcv-settle-mode state resume aborted batchable",
	frame.CodeSource: "source address durable expiry-policy timeout dynamic dynamic-node-properties distribution-mode filter " +
		"default-outcome outcomes capabilities",
	frame.CodeTarget: "target address durable expiry-policy timeout dynamic dynamic-node-properties capabilities",
	wire.Header:      "header durable priority ttl first-acquirer delivery-count",
	wire.Properties: "properties message-id user-id to subject reply-to correlation-id content-type content-encoding " +
		"absolute-expiry-time creation-time group-id group-sequence reply-to-group-id",
	wire.DeliveryAnnotations: "delivery-annotations", wire.MessageAnnotations: "message-annotations",
	wire.ApplicationProperties: "application-properties", wire.Data: "data", wire.Sequence: "sequence",
	wire.AMQPValue: "value", wire.Footer: "footer",
}

// fieldsOf reads a connection's handshake, its attaches with their sessions' begins, and its
// transfers. Of those that are alike, such as two tokens for one audience, it keeps the last.
func fieldsOf(transcript fakebus.Transcript) fields {
	type handle struct {
		channel uint16
		number  uint32
	}
	all, begins, addresses := fields{}, map[uint16]frame.Frame{}, map[handle]string{}
	for _, f := range transcript {
		switch f.Code {
		case frame.CodeSASLInit:
			all.addComposite("sasl-init", f.Code, f.Fields)
		case frame.CodeOpen:
			all.addComposite("open", f.Code, f.Fields)
		case frame.CodeBegin:
			begins[f.Channel] = f
		case frame.CodeAttach:
			attach := frame.ParseAttach(f.Fields)
			l, direction := linkOf(attach), "to "
			if l.receives {
				direction = "from "
			}
			addresses[handle{f.Channel, attach.Handle}] = l.address
			all.addComposite("begin for "+l.address, frame.CodeBegin, begins[f.Channel].Fields)
			all.addComposite("attach "+direction+l.address, f.Code, f.Fields)
		case frame.CodeTransfer:
			message := fields{}
			message.addComposite("", f.Code, f.Fields)
			message.addMessage("", f.Payload)
			at := "transfer to " + addresses[handle{f.Channel, f.Fields.Uint(0)}]
			if audience, ok := message[".application-properties[string name]"]; ok {
				at = "put-token for " + strings.SplitN(audience, "/", 4)[3]
			}
			for where, value := range message {
				all[at+where] = value
			}
		}
	}
	return all
}

func (all fields) addComposite(at string, code byte, values frame.Fields) {
	names := strings.Fields(composites[code])
	for i := range values {
		if v := values.At(i); v != nil && i+1 < len(names) {
			all.add(at+"."+names[i+1], v)
		} else if v != nil {
			all.add(fmt.Sprint(at, ".", i), v)
		}
	}
}

// addMessage reports false, and adds nothing, if the bytes are not a message.
func (all fields) addMessage(at string, encoded []byte) bool {
	message, order := fields{}, []string{}
	for len(encoded) > 0 {
		section, rest, err := wire.Next(encoded)
		code, inner := frame.Standard(section)
		if err != nil || code < wire.Header || code > wire.Footer {
			return false
		}
		name := strings.Fields(composites[code])[0]
		switch code {
		case wire.Header, wire.Properties:
			message.addComposite(at+"."+name, code, frame.FieldsOf(inner))
		case wire.Data, wire.Sequence:
			earlier := strings.Count(strings.Join(order, " "), name)
			message.add(fmt.Sprintf("%s.%s[%d]", at, name, earlier), inner)
		default:
			message.add(at+"."+name, inner)
		}
		encoded, order = rest, append(order, name)
	}
	if len(order) == 0 {
		return false
	}
	message[at+".sections"] = strings.Join(order, " ")
	maps.Copy(all, message)
	return true
}

func (all fields) add(at string, v wire.Value) {
	content, _ := v.Bytes()
	switch code, members := frame.CompositeOf(v); {
	case code == frame.CodeSource || code == frame.CodeTarget:
		all[at] = strings.Fields(composites[code])[0]
		all.addComposite(at, code, members)
	case v.IsMap():
		all[at] = "map"
		for pair := range slices.Chunk(frame.PairsOf(v), 2) {
			all.add(at+"["+scalar(pair[0])+"]", pair[1])
		}
	case v.IsList():
		all[at] = "list"
		for i, item := range frame.FieldsOf(v) {
			all.add(fmt.Sprintf("%s[%d]", at, i), item)
		}
	case typeNames[v[0]] == "binary" && all.addMessage(at, content): // as in a batch, or a request to schedule
	default:
		all[at] = scalar(v)
	}
}

// typeNames gives the type of each constructor that shares it with another, or is common.
var typeNames = map[byte]string{
	0x41: "boolean", 0x42: "boolean", 0x56: "boolean", 0x50: "ubyte", 0x60: "ushort", 0x43: "uint", 0x52: "uint", 0x70: "uint",
	0x44: "ulong", 0x53: "ulong", 0x80: "ulong", 0x54: "int", 0x71: "int", 0x55: "long", 0x81: "long",
	0xa0: "binary", 0xb0: "binary", 0xa1: "string", 0xb1: "string", 0xa3: "symbol", 0xb3: "symbol", 0x98: "uuid",
}

func scalar(v wire.Value) string {
	name := cmp.Or(typeNames[v[0]], "encoded")
	if n, ok := frame.Integer(v); ok {
		return fmt.Sprint(name, " ", n)
	}
	switch name {
	case "boolean":
		return fmt.Sprint(name, " ", frame.Fields{v}.Bool(0))
	case "string", "symbol":
		return name + " " + frame.Text(v)
	case "binary":
		return fmt.Sprintf("%s %q", name, frame.Text(v))
	default:
		return fmt.Sprintf("%s %x", name, []byte(v))
	}
}
