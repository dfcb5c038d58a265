package provision

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/standby/compare"
)

type copiedStandby struct {
	Standby     string       `json:"standby"`
	Parts       []copiedPart `json:"parts"`
	Differences []string     `json:"differences,omitempty"`
	Error       string       `json:"error,omitempty"`
}

type copiedPart struct {
	Kind   string `json:"kind"`
	Path   string `json:"path"`
	Result string `json:"result"`
	Note   string `json:"note,omitempty"`
}

// copyStandbys goes on past one that fails, and compares each afterwards: what was there stays as
// it was.
func copyStandbys(ctx context.Context, b *pair.Backlog, report *provisionReport, secondary *mgmt.Client, standbys []string) error {
	if standbys == nil {
		return nil
	}
	primary, done, err := b.Management(b.Primary)
	if err != nil {
		return err
	}
	defer done()
	var outcomes []error
	for _, name := range standbys {
		standby := copiedStandby{Standby: name, Parts: []copiedPart{}}
		parts, err := entities.CopyStandby(ctx, primary, secondary, name)
		for _, part := range parts {
			result, _ := resultOf(part.Created, nil)
			standby.Parts = append(standby.Parts, copiedPart{part.Kind, part.Path, result, part.Note})
		}
		if err == nil {
			comparison := compare.Once(ctx, primary, secondary, name)
			for _, difference := range comparison.Differences {
				standby.Differences = append(standby.Differences, difference.Text)
			}
			err = cmp.Or(context.Cause(ctx), comparison.Unread)
		}
		if err != nil {
			standby.Error = exit.OneLine(err)
			outcomes = append(outcomes, exit.NeedsManage("--standby", fmt.Errorf("copying %s: %w", name, err)))
		} else if standby.Differences != nil {
			outcomes = append(outcomes, exit.Attention(fmt.Errorf("the standby %s differs: %s", name, strings.Join(standby.Differences, "; "))))
		}
		report.Standbys = append(report.Standbys, standby)
	}
	return exit.Combine(outcomes...)
}

func printCopied(standbys []copiedStandby) error {
	t := output.NewTable("STANDBY", "KIND", "RESULT", "NOTE").Apart()
	for _, standby := range standbys {
		for _, part := range standby.Parts {
			t.Add(part.Path, part.Kind, part.Result, part.Note)
		}
		if standby.Error != "" {
			t.Add(standby.Standby, "", "failed", standby.Error)
		}
	}
	return t.Flush()
}
