package fakebus

import (
	"bytes"
	"slices"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

// A Recording is what clients have put on the wire.
type Recording struct {
	ns          *Namespace
	transcripts []*Transcript
}

// A Transcript is the frames that the namespace has read on one connection, in
// order, without keep-alives.
type Transcript []frame.Frame

// Record records the connections that are made from now until it is called again.
func (ns *Namespace) Record() *Recording {
	ns.lock()
	defer ns.unlock()
	ns.recording = &Recording{ns: ns}
	return ns.recording
}

// Connections returns a transcript so far of each connection, oldest first.
func (r *Recording) Connections() []Transcript {
	r.ns.lock()
	defer r.ns.unlock()
	var all []Transcript
	for _, t := range r.transcripts {
		all = append(all, slices.Clone(*t))
	}
	return all
}

func (c *conn) startRecording() {
	if r := c.ns.recording; r != nil {
		c.recording = new(Transcript)
		r.transcripts = append(r.transcripts, c.recording)
	}
}

// record parses a copy, since a frame aliases its bytes.
func (c *conn) record(encoded []byte) {
	if c.recording == nil {
		return
	}
	if f, _, err := frame.Parse(bytes.Clone(encoded), maxFrameSize); err == nil && f.Code != 0 {
		*c.recording = append(*c.recording, f)
	}
}
