package pairedns

import (
	"context"
	"fmt"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
)

// judgePrimary reports credentials that the primary refuses. Such sends fail and are never parked,
// however sound the secondary is. It asks only about entities whose latest attempt was refused, so a
// healthy primary is left alone, and the refusal stands until a link opens.
func (s *Sender) judgePrimary(ctx context.Context, found *findings) {
	for _, e := range s.entities.Entities() {
		cause := e.View().Cause
		if failure.KindOf(cause) == failure.Denied && s.links.Do(ctx, links.Call{Entity: e.Name}) != nil {
			// One finding is enough, since a wrong key fails every entity.
			found.add(fmt.Errorf("pairedns: %s refuses the credentials for %s: %w", s.primary.name, e.Name, cause), "primary refuses")
			return
		}
	}
}
