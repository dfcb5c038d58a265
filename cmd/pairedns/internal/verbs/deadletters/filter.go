package deadletters

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/syphon/syphonplan"
)

// knownReasons are those that the syphon or the service gives a dead letter.
var knownReasons = slices.Concat(syphonplan.Reasons, []string{"TTLExpiredException", "MaxDeliveryCountExceeded"})

// A filter picks dead letters, without regard to case, and remembers what it has been shown.
type filter struct {
	entities, reasons         []string // an empty list allows all
	seenEntities, seenReasons tally
	picked                    tally // by entity
}

func (f *filter) addFlags(command *cobra.Command) {
	command.Flags().StringSliceVar(&f.entities, "entity", nil, "only messages for these queues or topics (`names`, repeated or with commas)")
	command.Flags().StringSliceVar(&f.reasons, "reason", nil, "only messages with these dead-letter `reasons`")
}

func (f *filter) check(b *pair.Backlog) error {
	return cmp.Or(b.PlainEntities("--entity", f.entities), pair.CheckList("--reason", f.reasons))
}

func (f *filter) given() bool { return len(f.entities)+len(f.reasons) > 0 }

// consider counts a dead letter among those seen, and among those picked if it matches.
func (f *filter) consider(label alias.Label) (picked bool) {
	f.seenEntities.add(label.Path)
	f.seenReasons.add(label.Reason)
	picked = allows(f.entities, label.Path) && allows(f.reasons, label.Reason)
	if picked {
		f.picked.add(label.Path)
	}
	return picked
}

func allows(list []string, value string) bool { return list == nil || pair.ContainsFold(list, value) }

// review says what is there, if a value of the filter matched no dead letter. It asks for attention
// only if that is surely a typo: a script may well ask for a reason or an entity that has none today.
func (f *filter) review() (typo error) {
	if len(f.seenReasons) == 0 {
		return nil
	}
	entities, reasons := f.seenEntities.lacks(f.entities), f.seenReasons.lacks(f.reasons)
	if entities != nil {
		output.Notify(fmt.Sprintf("No dead letter is for %s. The entities there are: %s.", strings.Join(entities, " or "), f.seenEntities))
	}
	if reasons != nil {
		output.Notify(fmt.Sprintf("No dead letter has the reason %s. The reasons there are: %s.", strings.Join(reasons, " or "), f.seenReasons))
	}
	if entities == nil && reasons == nil && len(f.picked) == 0 {
		output.Notify("No dead letter matches both --entity and --reason.")
	}
	for _, reason := range reasons {
		if !pair.ContainsFold(knownReasons, reason) {
			return exit.Attention(fmt.Errorf("--reason %s is not a reason that a syphon gives", reason))
		}
	}
	return nil
}

// A tally counts values without regard to case.
type tally map[string]tallied

type tallied struct {
	value string // as first seen
	n     int
}

func (t *tally) add(value string) {
	if *t == nil {
		*t = tally{}
	}
	key := strings.ToLower(value)
	(*t)[key] = tallied{cmp.Or((*t)[key].value, value), (*t)[key].n + 1}
}

func (t tally) lacks(values []string) (lacking []string) {
	for _, value := range values {
		if t[strings.ToLower(value)].n == 0 {
			lacking = append(lacking, value)
		}
	}
	return lacking
}

// String lists the commonest values.
func (t tally) String() string {
	const most = 20 // a few lines of a terminal
	var shown []string
	for i, entry := range slices.SortedFunc(maps.Values(t), func(x, y tallied) int { return cmp.Or(y.n-x.n, cmp.Compare(x.value, y.value)) }) {
		if i == most {
			shown = append(shown, fmt.Sprintf("and %d more", len(t)-most))
			break
		}
		shown = append(shown, fmt.Sprintf("%s (%d)", cmp.Or(output.Shorten(entry.value), "none"), entry.n))
	}
	return strings.Join(shown, ", ")
}
