package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/escape"
)

// printJSON writes a report as one line.
func printJSON[T provisionReport | syphonReport | statusReport | deadLetter | redriveReport](report T) error {
	document, err := json.Marshal(report)
	if err != nil {
		return err
	}
	_, err = os.Stdout.Write(append(escape.JSON(document), '\n'))
	return err
}

// newLogger uses slog's text format, which quotes control characters.
func newLogger(w io.Writer) *slog.Logger { return slog.New(slog.NewTextHandler(w, nil)) }

const (
	// maxCell keeps one long value from pushing every row out of sight. It fits an entity's name.
	maxCell = 260
	// tablePage is how many rows are aligned together, and so held in memory.
	tablePage = 1000
)

// A table prints aligned rows, and nothing if it has none. It escapes every cell.
type table struct {
	header  []string
	out     *bufio.Writer
	columns *tabwriter.Writer
	rows    int
}

func newTable(header ...string) *table {
	out := bufio.NewWriter(os.Stdout)
	return &table{header: header, out: out, columns: tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
}

// add keeps any error in writing for flush to return.
func (t *table) add(cells ...string) {
	if t.rows%tablePage == 0 {
		_ = t.columns.Flush()
		fmt.Fprintln(t.columns, strings.Join(t.header, "\t"))
	}
	t.rows++
	shown := make([]string, len(cells))
	for i, cell := range cells {
		if characters := []rune(cell); len(characters) > maxCell {
			cell = string(characters[:maxCell]) + "..."
		}
		if shown[i] = escape.Text(cell); cell == "" {
			shown[i] = "-"
		}
	}
	fmt.Fprintln(t.columns, strings.Join(shown, "\t"))
}

func (t *table) flush() error {
	if err := t.columns.Flush(); err != nil {
		return err
	}
	return t.out.Flush()
}

// count writes a number with its noun, such as "1 message" or "2 messages".
func count[N int | int64 | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
