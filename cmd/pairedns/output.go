package main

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

// notify writes a remark that is no part of the report.
func notify(remark string) { fmt.Fprintln(os.Stderr, escape.Text(remark)) }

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
	gap     bool
}

func newTable(header ...string) *table {
	out := bufio.NewWriter(os.Stdout)
	return &table{header: header, out: out, columns: tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)}
}

// apart puts an empty line before the table, which follows another.
func (t *table) apart() *table {
	t.gap = true
	return t
}

// add keeps any error in writing for flush to return.
func (t *table) add(cells ...string) {
	if t.rows == 0 && t.gap {
		fmt.Fprintln(t.out)
	}
	if t.rows%tablePage == 0 {
		_ = t.columns.Flush()
		fmt.Fprintln(t.columns, strings.Join(t.header, "\t"))
	}
	t.rows++
	shown := make([]string, len(cells))
	for i, cell := range cells {
		if shown[i] = escape.Text(shorten(cell)); cell == "" {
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

func shorten(value string) string {
	if characters := []rune(value); len(characters) > maxCell {
		return string(characters[:maxCell]) + "..."
	}
	return value
}

// age is empty for the zero time.
func age(since time.Time) string {
	if since.IsZero() {
		return ""
	}
	return max(time.Since(since), 0).Round(time.Second).String() + " ago"
}

// count writes a number with its noun, such as "1 message" or "2 messages".
func count[N int | int64 | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// some names the first few of a list.
func some(list []string) string {
	const most = 2
	if len(list) > most+1 {
		return fmt.Sprintf("%s and %d more", strings.Join(list[:most], ", "), len(list)-most)
	}
	return strings.Join(list, ", ")
}
