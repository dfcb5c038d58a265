package main

import (
	"context"
	"fmt"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
)

func (b *backlog) standbyStatus(ctx context.Context, secondary *mgmt.Client, standbys []string) (all []standbyStatus, err error) {
	for _, name := range standbys {
		depths, err := entities.Waiting(ctx, secondary, name)
		if err != nil {
			return nil, err
		}
		if len(depths) == 0 {
			all = append(all, standbyStatus{Standby: name, Path: name, State: stateNoSubscriptions})
		}
		for _, depth := range depths {
			state := stateOK
			if depth.Missing {
				state = stateMissing
			}
			all = append(all, b.statusOfStandby(ctx, name, depth, state))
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
