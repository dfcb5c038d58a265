package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"
)

// Within refuses a flag's value outside a range, which includes both ends.
func Within[N int | int64](flag string, value, least, most N) error {
	if value < least || value > most {
		return fmt.Errorf("%s is %d, and must be from %d to %d", flag, value, least, most)
	}
	return nil
}

// Positive refuses a flag's duration of zero or less.
func Positive(flag string, value time.Duration) error {
	if value <= 0 {
		return fmt.Errorf("%s is %s, and must be positive", flag, value)
	}
	return nil
}

// AddStandbyFlag adds --standby, with purpose as its help.
func AddStandbyFlag(command *cobra.Command, standbys *[]string, purpose string) {
	command.Flags().StringSliceVar(standbys, "standby", nil, purpose+" (`names`, repeated or with commas)")
}
