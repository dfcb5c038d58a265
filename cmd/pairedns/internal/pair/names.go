package pair

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pairedns/pairedns/internal/format/names"
)

// PlainEntities turns each of a flag's entities into its plain path, in place.
func (b *Backlog) PlainEntities(flag string, entities []string) (err error) {
	for i := range entities {
		if entities[i], err = b.PlainEntity(flag, entities[i]); err != nil {
			return err
		}
	}
	return CheckList(flag, entities)
}

// PlainEntity takes a queue or topic in any form that a sender does.
func (b *Backlog) PlainEntity(flag, entity string) (string, error) {
	host := b.PrimaryName + ".servicebus.windows.net"
	if b.Primary != nil {
		host = b.Primary.Host()
	}
	path, err := names.Entity(entity, host)
	if err != nil {
		return "", fmt.Errorf("%s: %w", flag, err)
	}
	return path, nil
}

// CheckList refuses a list flag that was given with nothing in it. An unset shell variable does
// that, and must not pass for "all".
func CheckList(flag string, values []string) error {
	if values != nil && len(values) == 0 {
		return fmt.Errorf("%s is empty", flag)
	}
	if slices.Contains(values, "") {
		return fmt.Errorf("%s has an empty entry", flag)
	}
	return nil
}

// Distinct sorts the entities and drops repeats, without regard to case. It reuses the slice.
func Distinct(entities []string) []string {
	slices.SortStableFunc(entities, func(a, b string) int { return strings.Compare(names.Key(a), names.Key(b)) })
	return slices.CompactFunc(entities, strings.EqualFold)
}

// ContainsFold is slices.Contains without regard to case.
func ContainsFold(list []string, value string) bool {
	return slices.ContainsFunc(list, func(entry string) bool { return strings.EqualFold(entry, value) })
}

// SplitBacklogName returns the primary's name in lower case, and the number of a backlog queue.
// For any other queue, such as the lease, the name is empty.
func SplitBacklogName(queue string) (primary string, index int) {
	primary, number, _ := strings.Cut(names.Key(queue), names.BacklogPrefix(""))
	index, err := strconv.Atoi(number)
	if err != nil || index < 0 || strconv.Itoa(index) != number {
		return "", 0
	}
	return primary, index
}

// countFor is the least number of backlog queues that includes this one.
func countFor(queue string) int {
	_, index := SplitBacklogName(queue)
	return index + 1
}

// isOrdinary reports whether a queue is an application's: neither a backlog queue nor a lease queue.
func isOrdinary(queue string) bool {
	primary, _ := SplitBacklogName(queue)
	return primary == "" && !strings.HasSuffix(names.Key(queue), names.Lease(""))
}
