package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"
)

func Within[N int | int64](flag string, value, least, most N) error {
	if value < least || value > most {
		return fmt.Errorf("%s is %d, and must be from %d to %d", flag, value, least, most)
	}
	return nil
}

func Positive(flag string, value time.Duration) error {
	if value <= 0 {
		return fmt.Errorf("%s is %s, and must be positive", flag, value)
	}
	return nil
}

func AddStandbyFlag(command *cobra.Command, standbys *[]string, purpose string) {
	command.Flags().StringSliceVar(standbys, "standby", nil, purpose+" (`names`, repeated or with commas)")
}
