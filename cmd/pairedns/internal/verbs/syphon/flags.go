package syphon

import (
	"cmp"
	"fmt"
	"math"
	"net"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/syphon"
)

// maxBufferMiB is a tebibyte, far from overflowing a count of bytes.
const maxBufferMiB = 1 << 20

// A syphonCommand holds the flags of syphon.
type syphonCommand struct {
	*cli.Settings
	options    pairedns.SendAvailabilityOptions
	bufferMiB  int64
	listen     string
	untilEmpty bool
}

// Command returns "pairedns syphon".
func Command(shared *cli.Settings) *cobra.Command {
	s := &syphonCommand{Settings: shared}
	command := cli.Action(shared, &cobra.Command{
		Use:   "syphon",
		Short: "Carry parked messages home to the primary",
		Long: `Carry parked messages home to the primary, until SIGTERM or SIGINT. Any number
of syphons may run at once: one holds the lease and works, and the rest wait.

With --until-empty it ends when no backlog queue holds a parked message, however
long the primary takes to recover, and exits with 3 if it dead-lettered any.

Needs Send on the primary, and Manage on the secondary, or just Listen there
with --skip-provisioning.`,
		Example: `  pairedns syphon --primary shop.servicebus.windows.net \
    --secondary shop-dr.servicebus.windows.net --listen :9090
  pairedns syphon --until-empty --allow-entity orders,invoices`,
	}, s.run)

	flags, o := command.Flags(), &s.options
	flags.BoolVar(&s.untilEmpty, "until-empty", false, "drain the backlog, then exit")
	flags.StringVar(&s.listen, "listen", "", "serve /healthz and /metrics on this `address`, such as :9090")
	flags.StringSliceVar(&o.Syphon.AllowedEntities, "allow-entity", nil, "deliver only to these queues or topics (`names`, repeated or with commas), and dead-letter the rest")
	flags.BoolVar(&o.Syphon.DeductBacklogTime, "deduct-backlog-time", false, "take time in the backlog off TimeToLive, and dead-letter what has expired")
	flags.DurationVar(&o.Syphon.MissingEntityGrace, "missing-entity-grace", syphon.DefaultMissingEntityGrace, "how long an entity may be missing before its messages are dead-lettered")
	flags.DurationVar(&o.Syphon.GiveUpAfter, "give-up-after", syphon.DefaultGiveUpAfter, "how long a message may keep failing, while its entity takes others, before it is dead-lettered")
	flags.IntVar(&o.Syphon.MaxRate, "max-rate", 0, "the most `messages` a second to deliver, for the pair as a whole (default: what suits the tiers)")
	flags.Int64Var(&s.bufferMiB, "buffer-mib", syphon.DefaultMaxBytes>>20, "the most `MiB` of messages to hold in memory")
	flags.DurationVar(&o.PingPrimaryInterval, "ping-interval", failover.DefaultProbeInterval, "how often to probe an entity that is down")
	flags.BoolVar(&o.ProbeWithoutPings, "no-pings", false, "probe with a link and a real message, so that receivers never see a ping")
	flags.BoolVar(&o.SkipProvisioning, "skip-provisioning", false, "take the backlog queues to exist, and need no Manage right")
	return command
}

// check refuses zeros where the flag shows a default, which the library would put in their place.
func (s *syphonCommand) check(b *pair.Backlog) error {
	if _, _, err := net.SplitHostPort(s.listen); err != nil && s.listen != "" {
		return fmt.Errorf("--listen must be host:port or :port: %w", err)
	}
	return cmp.Or(
		b.NoPrimary,
		cli.Within("--buffer-mib", s.bufferMiB, 1, maxBufferMiB),
		b.PlainEntities("--allow-entity", s.options.Syphon.AllowedEntities),
		cli.Positive("--missing-entity-grace", s.options.Syphon.MissingEntityGrace),
		cli.Positive("--give-up-after", s.options.Syphon.GiveUpAfter),
		cli.Within("--max-rate", s.options.Syphon.MaxRate, 0, math.MaxInt32),
		cli.Positive("--ping-interval", s.options.PingPrimaryInterval),
	)
}
