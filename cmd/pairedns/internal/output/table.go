package output

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/escape"
)

// Notify writes a remark that is no part of the report.
func Notify(remark string) { fmt.Fprintln(os.Stderr, escape.Text(remark)) }

// NewLogger uses slog's text format, which quotes control characters.
func NewLogger(w io.Writer) *slog.Logger { return slog.New(slog.NewTextHandler(w, nil)) }

const (
	// maxCell keeps one long value from pushing every row out of sight. It fits an entity's name.
	maxCell = 260
	// tablePage is how many rows are aligned together, and so held in memory: more than anyone reads
	// at once, and a few megabytes at most.
	tablePage = 1000
)

// A Table prints aligned rows, and nothing if it has none. It escapes every cell.
type Table struct {
	header  []string
	out     *bufio.Writer
	columns *tabwriter.Writer
	Rows    int
	gap     bool
}

// NewTable returns a table on standard output.
func NewTable(header ...string) *Table {
	out := bufio.NewWriter(os.Stdout)
	return &Table{header: header, out: out, columns: tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
}

// Apart puts an empty line before the table, which follows another.
func (t *Table) Apart() *Table {
	t.gap = true
	return t
}

// Add keeps any error in writing for flush to return.
func (t *Table) Add(cells ...string) {
	if t.Rows == 0 && t.gap {
		fmt.Fprintln(t.out)
	}
	if t.Rows%tablePage == 0 {
		_ = t.columns.Flush()
		fmt.Fprintln(t.columns, strings.Join(t.header, "\t"))
	}
	t.Rows++
	shown := make([]string, len(cells))
	for i, cell := range cells {
		if shown[i] = escape.Text(Shorten(cell)); cell == "" {
			shown[i] = "-"
		}
	}
	fmt.Fprintln(t.columns, strings.Join(shown, "\t"))
}

// Flush writes the rows that are still held.
func (t *Table) Flush() error {
	if err := t.columns.Flush(); err != nil {
		return err
	}
	return t.out.Flush()
}

// Shorten cuts a value to what fits in a cell.
func Shorten(value string) string {
	if characters := []rune(value); len(characters) > maxCell {
		return string(characters[:maxCell]) + "..."
	}
	return value
}

// Age is empty for the zero time.
func Age(since time.Time) string {
	if since.IsZero() {
		return ""
	}
	return max(time.Since(since), 0).Round(time.Second).String() + " ago"
}

// Count writes a number with its noun, such as "1 message" or "2 messages".
func Count[N int | int64 | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// FirstFew names the first few of a list.
func FirstFew(list []string) string {
	const most = 2 // enough to show what they are, on one line
	if len(list) > most+1 {
		return fmt.Sprintf("%s and %d more", strings.Join(list[:most], ", "), len(list)-most)
	}
	return strings.Join(list, ", ")
}
