package cli

import (
	"encoding/csv"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// ReadAsTyped makes every flag of every command mean what a person would by it.
// Left to itself, pflag reads 010 as eight, keeps the spaces in a list, and drops all but its first line.
func ReadAsTyped(root *cobra.Command) {
	originals := map[*pflag.Flag]pflag.Value{}
	for _, command := range append([]*cobra.Command{root}, root.Commands()...) {
		command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			originals[flag], flag.Value = flag.Value, typedValue{flag.Value}
		})
	}
	help := root.HelpFunc()
	root.SetHelpFunc(func(command *cobra.Command, arguments []string) {
		for flag, value := range originals { // pflag leaves out an empty default only for its own types
			flag.Value = value
		}
		help(command, arguments)
	})
}

// A typedValue tidies a flag's text before pflag reads it.
type typedValue struct{ pflag.Value }

var leadingZeros = regexp.MustCompile(`^([+-]?)0[0_]*(\d)`)

func (v typedValue) Set(text string) (err error) {
	text = strings.TrimSpace(strings.TrimPrefix(text, "\ufeff")) // a file saved on Windows may start with a byte-order mark
	switch kind := v.Type(); {
	case strings.HasPrefix(kind, "int"), strings.HasPrefix(kind, "uint"):
		text = leadingZeros.ReplaceAllString(text, "$1$2")
	case kind == "stringSlice":
		if text, err = tidyList(text); err != nil {
			return err
		}
	}
	return v.Value.Set(text)
}

// tidyList puts the entries of a list on one line, without the space around them.
func tidyList(text string) (string, error) {
	reader := csv.NewReader(strings.NewReader(text))
	reader.TrimLeadingSpace, reader.FieldsPerRecord = true, -1
	lines, err := reader.ReadAll()
	var quoted []string
	for _, line := range lines {
		for _, entry := range line {
			quoted = append(quoted, `"`+strings.ReplaceAll(strings.TrimSpace(entry), `"`, `""`)+`"`)
		}
	}
	return strings.Join(quoted, ","), err
}
