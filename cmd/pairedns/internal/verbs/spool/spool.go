// Package spool is the verb that shows or empties a spool's folder.
package spool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/internal/pace/deadline"
	"github.com/pairedns/pairedns/internal/spool/disk"
)

// A spoolCommand holds the flags of spool.
type spoolCommand struct {
	*cli.Settings
	command     *cobra.Command
	send        bool
	ordered     []string
	giveUpAfter time.Duration
}

// Command returns "pairedns spool".
func Command(shared *cli.Settings) *cobra.Command {
	s := &spoolCommand{Settings: shared}
	command := cli.Verb(&cobra.Command{
		Use:   "spool DIR",
		Short: "Show what a spool's folder holds, or empty it",
		Long: `Show what a spool's folder holds, by entity. That needs no namespace, and
changes nothing. It exits with 3 if a file is damaged or has been set aside.

With --send, empty a folder whose service is gone. Messages go to the primary,
or else to the backlog. That needs Send on both namespaces, and Listen on the
secondary to keep the order of the service's OrderedEntities. The folder knows
which those are. If it does not, every entity is taken to be ordered.`,
		Example: `  pairedns spool /var/lib/shop/spool
  pairedns spool /var/lib/shop/spool --send`,
		Args: cobra.ExactArgs(1),
	}, func(ctx context.Context, arguments []string) error {
		if s.send {
			return s.empty(ctx, arguments[0])
		}
		return s.show(arguments[0])
	})
	s.command = command
	flags := command.Flags()
	flags.BoolVar(&s.send, "send", false, "forward the messages, and end when none is left")
	flags.StringSliceVar(&s.ordered, "ordered", nil, "with --send, the service's OrderedEntities (`names`, repeated or with commas), for a folder that does not know them")
	flags.DurationVar(&s.giveUpAfter, "give-up-after", 5*time.Minute, "with --send, how long to go on while nothing can be forwarded")
	return command
}

type spoolReport struct {
	Primary  string          `json:"primary"`
	Messages int64           `json:"messages"`
	Entities []spooledEntity `json:"entities"`
	SetAside int             `json:"setAside"`
	Damage   []string        `json:"damage"`
	InUse    bool            `json:"inUse,omitempty"`
}

type spooledEntity struct {
	Entity   string    `json:"entity"`
	Messages int64     `json:"messages"`
	Bytes    int64     `json:"bytes"`
	Refused  int64     `json:"refused"` // by the primary, among Messages
	Oldest   time.Time `json:"oldest"`
}

func inspect(dir string) (disk.Contents, error) {
	if dir == "" {
		return disk.Contents{}, exit.Usage(errors.New("the folder's name is empty"))
	}
	contents, err := disk.Inspect(dir)
	if err != nil {
		return contents, fmt.Errorf("cannot read the folder %s: %w", dir, err)
	}
	return contents, nil
}

func (s *spoolCommand) show(dir string) error {
	if s.ordered != nil {
		return exit.Usage(errors.New("--ordered needs --send"))
	}
	contents, err := inspect(dir)
	if err != nil {
		return err
	}
	report := spoolReport{Primary: contents.Primary, Entities: []spooledEntity{}, SetAside: contents.SetAside, Damage: []string{}, InUse: contents.InUse}
	rows := map[string]int{}
	for _, lane := range contents.Lanes {
		if _, listed := rows[lane.Entity]; !listed {
			rows[lane.Entity] = len(report.Entities)
			report.Entities = append(report.Entities, spooledEntity{Entity: lane.Entity})
		}
		row := &report.Entities[rows[lane.Entity]]
		report.Messages += lane.Messages
		row.Messages += lane.Messages
		row.Bytes += lane.Bytes
		row.Oldest = deadline.Soonest(row.Oldest, lane.Oldest.UTC())
		if lane.Refused {
			row.Refused += lane.Messages
		}
	}
	slices.SortFunc(report.Entities, func(a, b spooledEntity) int { return cmp.Compare(a.Entity, b.Entity) })
	warnings := []error{setAsideWarning(contents.SetAside, dir)}
	for _, damage := range contents.Damage {
		report.Damage = append(report.Damage, damage.Error())
		warnings = append(warnings, exit.Attention(damage))
	}
	return cmp.Or(s.Out.Report(report), exit.Combine(warnings...))
}

func setAsideWarning(files int, dir string) error {
	if files == 0 {
		return nil
	}
	return exit.Attention(fmt.Errorf("%s set aside in %s: see those that end in .refused or .damaged", output.Count(files, "file"), dir))
}

func (r spoolReport) PrintText() error {
	if r.InUse {
		output.Notify("A process is writing to this spool, so its newest messages are not counted.")
	}
	if _, err := fmt.Printf("%s spooled; %s set aside.\n", output.Count(r.Messages, "message"), output.Count(r.SetAside, "file")); err != nil {
		return err
	}
	t := output.NewTable("PRIMARY", "ENTITY", "MESSAGES", "BYTES", "REFUSED", "OLDEST").Apart()
	for _, e := range r.Entities {
		t.Add(r.Primary, e.Entity, fmt.Sprint(e.Messages), fmt.Sprint(e.Bytes), fmt.Sprint(e.Refused), output.Age(e.Oldest))
	}
	return t.Flush()
}
