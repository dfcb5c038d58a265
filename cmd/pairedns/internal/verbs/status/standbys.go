package status

import (
	"context"
	"fmt"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
)

func namedStandbys(ctx context.Context, b *pair.Backlog, secondary *mgmt.Client, standbys []string) (all []pair.StandbyStatus, err error) {
	for _, name := range standbys {
		depths, err := entities.Waiting(ctx, secondary, name)
		if err != nil {
			return nil, err
		}
		if len(depths) == 0 {
			all = append(all, pair.StandbyStatus{Standby: name, Path: name, State: stateNoSubscriptions})
		}
		for _, depth := range depths {
			state := stateOK
			if depth.Missing {
				state = stateMissing
			}
			all = append(all, b.StatusOfStandby(ctx, name, depth, state))
		}
	}
	return all, context.Cause(ctx)
}

func printStandbys(standbys []pair.StandbyStatus) error {
	t := output.NewTable("STANDBY", "STATE", "WAITING", "DEAD LETTERS", "OLDEST").Apart()
	for _, s := range standbys {
		t.Add(s.Path, s.State, fmt.Sprint(s.Waiting), fmt.Sprint(s.DeadLetters), output.Age(s.Oldest))
	}
	return t.Flush()
}

func standbysWarning(standbys []pair.StandbyStatus) error {
	var warnings []error
	for _, s := range standbys {
		switch s.State {
		case stateMissing:
			warnings = append(warnings, exit.Attention(fmt.Errorf("the standby %s is missing: run pairedns provision --standby %[1]s", s.Standby)))
		case stateNoSubscriptions:
			warnings = append(warnings, exit.Attention(fmt.Errorf("the standby %s has no subscriptions, so it drops what it is sent", s.Standby)))
		}
	}
	return exit.Combine(warnings...)
}
