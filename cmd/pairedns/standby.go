package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/provision"
)

func addStandbyFlag(command *cobra.Command, standbys *[]string, purpose string) {
	command.Flags().StringSliceVar(standbys, "standby", nil, purpose+" (`names`, repeated or with commas)")
}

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
func (b *backlog) copyStandbys(ctx context.Context, report *provisionReport, secondary *provision.Provisioner, standbys []string) error {
	if standbys == nil {
		return nil
	}
	primary, done, err := b.provisioner(b.primary)
	if err != nil {
		return err
	}
	defer done()
	var outcomes []error
	for _, name := range standbys {
		standby := copiedStandby{Standby: name, Parts: []copiedPart{}}
		parts, err := provision.CopyStandby(ctx, primary, secondary, name)
		for _, part := range parts {
			result, _ := resultOf(part.Created, nil)
			standby.Parts = append(standby.Parts, copiedPart{part.Kind, part.Path, result, part.Note})
		}
		if err == nil {
			comparison := provision.CompareStandby(ctx, primary, secondary, name)
			for _, difference := range comparison.Differences {
				standby.Differences = append(standby.Differences, difference.Text)
			}
			err = cmp.Or(context.Cause(ctx), comparison.Unread)
		}
		if err != nil {
			standby.Error = sentence(err)
			outcomes = append(outcomes, needsManage("--standby", fmt.Errorf("copying %s: %w", name, err)))
		} else if standby.Differences != nil {
			outcomes = append(outcomes, attention(fmt.Errorf("the standby %s differs: %s", name, strings.Join(standby.Differences, "; "))))
		}
		report.Standbys = append(report.Standbys, standby)
	}
	return gather(outcomes...)
}

func printCopied(standbys []copiedStandby) error {
	t := newTable("STANDBY", "KIND", "RESULT", "NOTE").apart()
	for _, standby := range standbys {
		for _, part := range standby.Parts {
			t.add(part.Path, part.Kind, part.Result, part.Note)
		}
		if standby.Error != "" {
			t.add(standby.Standby, "", "failed", standby.Error)
		}
	}
	return t.flush()
}

// A standbyStatus is a standby queue, or one subscription of a standby topic.
type standbyStatus struct {
	Standby     string    `json:"standby"`
	Path        string    `json:"path"`
	State       string    `json:"state"`
	Waiting     int64     `json:"waiting"`
	DeadLetters int64     `json:"deadLetters"`
	Oldest      time.Time `json:"oldest,omitzero"`
}

// stateNoSubscriptions is that of a topic that accepts messages and drops them.
const stateNoSubscriptions = "no-subscriptions"

func (b *backlog) standbyStatus(ctx context.Context, secondary *provision.Provisioner, standbys []string) (all []standbyStatus, err error) {
	for _, name := range standbys {
		depths, err := secondary.Waiting(ctx, name)
		if err != nil {
			return nil, err
		}
		if len(depths) == 0 {
			all = append(all, standbyStatus{Standby: name, Path: name, State: stateNoSubscriptions})
		}
		for _, depth := range depths {
			status := standbyStatus{Standby: name, Path: depth.Queue, State: stateOK, Waiting: depth.Parked, DeadLetters: depth.DeadLetters}
			if depth.Missing {
				status.State = stateMissing
			}
			if depth.Parked > 0 {
				oldest, _ := b.first(ctx, depth.Queue) // not every entity can be peeked, and the counts stand
				status.Oldest = alias.ReadLabel(oldest).Enqueued.UTC()
			}
			all = append(all, status)
		}
	}
	return all, context.Cause(ctx)
}

func printStandbys(standbys []standbyStatus) error {
	t := newTable("STANDBY", "STATE", "WAITING", "DEAD LETTERS", "OLDEST").apart()
	for _, s := range standbys {
		t.add(s.Path, s.State, fmt.Sprint(s.Waiting), fmt.Sprint(s.DeadLetters), age(s.Oldest))
	}
	return t.flush()
}

func standbysWarning(standbys []standbyStatus) error {
	var warnings []error
	for _, s := range standbys {
		switch s.State {
		case stateMissing:
			warnings = append(warnings, attention(fmt.Errorf("the standby %s is missing: run pairedns provision --standby %[1]s", s.Standby)))
		case stateNoSubscriptions:
			warnings = append(warnings, attention(fmt.Errorf("the standby %s has no subscriptions, so it drops what it is sent", s.Standby)))
		}
	}
	return gather(warnings...)
}
