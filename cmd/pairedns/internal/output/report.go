// Package output writes what the command has to say: a report as tables or JSON on standard output,
// and remarks and questions on standard error.
package output

import (
	"encoding/json"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/escape"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
)

// A Report is what a command has found or done. With --json it is marshalled, as an object.
type Report interface{ PrintText() error }

// Stdout is a command's standard output. With --json it holds the report until the process
// ends, so that there is one JSON object however that comes about.
type Stdout struct {
	JSON bool

	mu            sync.Mutex // a second signal ends the output from another goroutine
	held          Report
	listing       bool // objects are written a line at a time, so there need be none at the end
	others        []OtherBacklog
	othersUnknown bool // the search for other backlogs failed
	ended         bool
}

// A trailer is what the last JSON object has beside the report.
type trailer struct {
	Elsewhere        []OtherBacklog `json:"elsewhere,omitempty"`
	ElsewhereUnknown bool           `json:"elsewhereUnknown,omitempty"`
	Error            string         `json:"error,omitempty"`
	ExitCode         int            `json:"exitCode,omitempty"`
}

// Report prints a command's report, or holds it.
func (o *Stdout) Report(r Report) error {
	if !o.JSON {
		return r.PrintText()
	}
	o.SetFallback(r)
	return nil
}

// SetFallback sets the report that JSON has if the command ends before it has made its own.
func (o *Stdout) SetFallback(r Report) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.held = r
}

// NoteOtherBacklogs sets what the JSON says of other backlogs. unknown means that the search failed.
func (o *Stdout) NoteOtherBacklogs(others []OtherBacklog, unknown bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.others, o.othersUnknown = others, unknown
}

// List writes one of a listing's objects. They name other backlogs themselves, so that a
// listing has a line for each and no more.
func (o *Stdout) List(object any) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.listing = true
	return writeObject(object, trailer{Elsewhere: o.others, ElsewhereUnknown: o.othersUnknown})
}

// End writes the JSON object, once. An error that only asks for attention is left to standard
// error, as the report is whole.
func (o *Stdout) End(outcome exit.Error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.JSON || o.ended {
		return nil
	}
	o.ended = true
	last := trailer{Elsewhere: o.others, ElsewhereUnknown: o.othersUnknown}
	if outcome.Err != nil && outcome.Code != exit.CodeAttention {
		last.Error, last.ExitCode = exit.OneLine(outcome), outcome.Code
	}
	othersUntold := len(last.Elsewhere) > 0 && !o.listing
	switch {
	case o.held != nil:
		return writeObject(o.held, last)
	case last.Error != "" || othersUntold:
		return writeObject(struct{}{}, last)
	}
	return nil
}

// writeObject writes the members of both as one object, on one line.
func writeObject(first any, last trailer) error {
	object, err := json.Marshal(first)
	if err != nil {
		return err
	}
	more, err := json.Marshal(last)
	switch {
	case err != nil:
		return err
	case string(object) == "{}":
		object = more
	case string(more) != "{}":
		object = slices.Concat(object[:len(object)-1], []byte(","), more[1:])
	}
	_, err = os.Stdout.Write(append(escape.JSON(object), '\n'))
	return err
}

// AsksForJSON is for a command line that could not be parsed as far as its --json.
func AsksForJSON(arguments []string) (asked bool) {
	for _, argument := range arguments {
		if value, given := strings.CutPrefix(argument, "--json="); given {
			asked, _ = strconv.ParseBool(value) // false if it is neither
		}
		asked = asked || argument == "--json"
	}
	return asked
}

// An OtherBacklog is one that the command was not pointed at: on the secondary under another name,
// or on the primary under any. It may be another pair's, or the one that was meant.
type OtherBacklog struct {
	Side        string `json:"side"`
	Namespace   string `json:"namespace"`
	Name        string `json:"name"`
	Queues      int    `json:"queues"`
	Parked      int64  `json:"parked"`
	DeadLetters int64  `json:"deadLetters"`
	// AtLeast is set if the queues could only be peeked at, which counts one message in each.
	AtLeast bool `json:"atLeast,omitempty"`
}
