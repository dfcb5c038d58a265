// Package escape makes text from messages safe to show. Whoever can write to a backlog queue
// chooses that text, and a terminal would obey the control characters in it.
package escape

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
)

// Text writes whatever is not a visible character or a space as Go source would, and doubles
// backslashes so that no escape can be forged.
func Text(text string) string {
	parts := strings.Split(text, `"`)
	for i, part := range parts {
		quoted := strconv.Quote(part)
		parts[i] = quoted[1 : len(quoted)-1]
	}
	return strings.Join(parts, `"`)
}

// Error is Text for an error, on one line: the SDK spreads some over many, with rules between.
func Error(err error) string {
	words := slices.DeleteFunc(strings.Fields(err.Error()), func(word string) bool { return strings.HasPrefix(word, "--------") })
	return Text(strings.Join(words, " "))
}

// JSON escapes what encoding/json leaves raw, such as DEL and the C1 and bidirectional controls.
// The document's value does not change.
func JSON(document []byte) []byte {
	escaped := make([]byte, 0, len(document))
	for _, r := range string(document) {
		if r <= '~' || strconv.IsPrint(r) {
			escaped = append(escaped, string(r)...)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, unit)
		}
	}
	return escaped
}
