package frame

import (
	"bytes"
	"math"
	"time"

	"github.com/pairedns/pairedns/internal/format/wire"
)

// Each performative has the fields that the broker reads or writes. A Parse
// function reads one from a frame's fields, and Fields is the way back.

// Open starts a connection.
type Open struct {
	ContainerID  string
	MaxFrameSize uint32
	IdleTimeout  time.Duration // read only
}

// ParseOpen reads an open.
func ParseOpen(f Fields) Open {
	return Open{Text(f.At(0)), f.UintOr(2, math.MaxUint32), time.Duration(f.Uint(4)) * time.Millisecond}
}

// Fields encodes o.
func (o Open) Fields() Fields { return Fields{String(o.ContainerID), nil, Uint(o.MaxFrameSize)} }

// Begin starts a session.
type Begin struct {
	RemoteChannel                                  uint16 // written only
	NextOutgoingID, IncomingWindow, OutgoingWindow uint32
}

// ParseBegin reads a begin.
func ParseBegin(f Fields) Begin { return Begin{0, f.Uint(1), f.Uint(2), f.Uint(3)} }

// Fields encodes b.
func (b Begin) Fields() Fields {
	return Fields{Ushort(b.RemoteChannel), Uint(b.NextOutgoingID), Uint(b.IncomingWindow), Uint(b.OutgoingWindow)}
}

// Values of Attach.SenderSettleMode.
const (
	SenderSettled = 1
	SenderMixed   = 2
)

// Attach starts a link.
type Attach struct {
	Name                                 string
	Handle                               uint32
	Receiver                             bool // the role of the frame's author
	SenderSettleMode, ReceiverSettleMode uint8
	Source, Target                       wire.Value
	InitialDeliveryCount                 uint32
	MaxMessageSize                       uint64
	Properties                           wire.Value
}

// ParseAttach reads an attach. The result does not alias f.
func ParseAttach(f Fields) Attach {
	maxMessageSize, _ := f.At(10).Uint()
	return Attach{
		Name: Text(f.At(0)), Handle: f.Uint(1), Receiver: f.Bool(2),
		SenderSettleMode: uint8(f.UintOr(3, SenderMixed)), ReceiverSettleMode: uint8(f.Uint(4)),
		Source: bytes.Clone(f.At(5)), Target: bytes.Clone(f.At(6)),
		InitialDeliveryCount: f.Uint(9), MaxMessageSize: maxMessageSize, Properties: bytes.Clone(f.At(13)),
	}
}

// Fields encodes a.
func (a Attach) Fields() Fields {
	f := Fields{
		String(a.Name), Uint(a.Handle), Bool(a.Receiver), Ubyte(a.SenderSettleMode), Ubyte(a.ReceiverSettleMode),
		a.Source, a.Target, 13: a.Properties,
	}
	if !a.Receiver {
		f[9] = Uint(a.InitialDeliveryCount)
	}
	if a.MaxMessageSize > 0 {
		f[10] = Ulong(a.MaxMessageSize)
	}
	return f
}

// Address returns the address of a source or a target.
func Address(terminus wire.Value) string {
	_, f := CompositeOf(terminus)
	return Text(f.At(0))
}

const sourceFilterField = 7

// Filters returns the filters of a source.
func Filters(source wire.Value) Pairs {
	_, f := CompositeOf(source)
	return PairsOf(f.At(sourceFilterField))
}

// FilteredSource encodes a source with one filter.
func FilteredSource(address, name string, filter wire.Value) wire.Value {
	return Composite(CodeSource, Fields{String(address), sourceFilterField: Map(Symbol(name), filter)}...)
}

// Flow updates a session's windows and, if ForLink, a link's credit.
type Flow struct {
	NextIncomingID, IncomingWindow, NextOutgoingID, OutgoingWindow uint32

	ForLink                           bool
	Handle, DeliveryCount, LinkCredit uint32
	Drain, Echo                       bool
}

// ParseFlow reads a flow. Counters that the peer has not learnt yet read as
// zero, which is where the broker starts them.
func ParseFlow(f Fields) Flow {
	return Flow{
		NextIncomingID: f.Uint(0), IncomingWindow: f.Uint(1), NextOutgoingID: f.Uint(2), OutgoingWindow: f.Uint(3),
		ForLink: f.At(4) != nil, Handle: f.Uint(4), DeliveryCount: f.Uint(5), LinkCredit: f.Uint(6),
		Drain: f.Bool(8), Echo: f.Bool(9),
	}
}

// Fields encodes w.
func (w Flow) Fields() Fields {
	f := Fields{Uint(w.NextIncomingID), Uint(w.IncomingWindow), Uint(w.NextOutgoingID), Uint(w.OutgoingWindow)}
	if w.ForLink {
		f = append(f, Uint(w.Handle), Uint(w.DeliveryCount), Uint(w.LinkCredit), nil, Bool(w.Drain), Bool(w.Echo))
	}
	return f
}

// MaxTransferOverhead bounds what a transfer frame adds to its payload.
const MaxTransferOverhead = 96

// Transfer carries a message, or a part of one.
type Transfer struct {
	Handle                 uint32
	HasDeliveryID          bool // read only: a continuation may leave the ID out
	DeliveryID             uint32
	Tag                    []byte // written only
	Format                 uint32
	Settled, More, Aborted bool
}

// ParseTransfer reads a transfer.
func ParseTransfer(f Fields) Transfer {
	return Transfer{
		Handle: f.Uint(0), HasDeliveryID: f.At(1) != nil, DeliveryID: f.Uint(1), Format: f.Uint(3),
		Settled: f.Bool(4), More: f.Bool(5), Aborted: f.Bool(9),
	}
}

// Fields encodes t.
func (t Transfer) Fields() Fields {
	f := Fields{Uint(t.Handle), Uint(t.DeliveryID), Binary(t.Tag), Uint(t.Format), Bool(t.Settled), Bool(t.More)}
	if t.Aborted {
		f = append(f, nil, nil, nil, Bool(true))
	}
	return f
}

// Disposition gives the state of a range of deliveries.
type Disposition struct {
	Receiver    bool // the role of the frame's author
	First, Last uint32
	Settled     bool
	State       wire.Value
}

// ParseDisposition reads a disposition.
func ParseDisposition(f Fields) Disposition {
	return Disposition{f.Bool(0), f.Uint(1), f.UintOr(2, f.Uint(1)), f.Bool(3), f.At(4)}
}

// Fields encodes d.
func (d Disposition) Fields() Fields {
	return Fields{Bool(d.Receiver), Uint(d.First), Uint(d.Last), Bool(d.Settled), d.State}
}

// Detach ends a link.
type Detach struct {
	Handle uint32
	Closed bool
	Error  wire.Value
}

// ParseDetach reads a detach.
func ParseDetach(f Fields) Detach { return Detach{f.Uint(0), f.Bool(1), f.At(2)} }

// Fields encodes d.
func (d Detach) Fields() Fields { return Fields{Uint(d.Handle), Bool(d.Closed), d.Error} }
