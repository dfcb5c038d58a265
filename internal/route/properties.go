package route

import (
	"cmp"
	"context"
	"maps"

	"github.com/pairedns/pairedns/internal/format/message"
)

// AddProperties returns the payload with the Properties hook's, or as it is if they do not fit.
func (r *Router) AddProperties(ctx context.Context, path string, p Payload) Payload {
	if r.Properties == nil {
		return p
	}
	limits, known := r.PrimaryLinks.Limits(path)
	if !p.isBatch {
		if m, size := r.withProperties(ctx, p.Messages[0]); size <= cmp.Or(limits.Message, message.StandardSize) {
			p.Messages = []*message.Message{m}
		}
		return p
	}
	batch := make([]*message.Message, len(p.Messages))
	var total uint64
	for i, m := range p.Messages {
		var size uint64
		batch[i], size = r.withProperties(ctx, m)
		total += message.InBatch(size)
	}
	total += message.EnvelopeSize(batch[0])
	if fitsEntity := !known || total <= limits.Batch; fitsEntity && total <= p.maxBytes {
		p.Messages, p.batchSize = batch, total
	}
	return p
}

// withProperties returns m with the hook's properties, within the limits on those, and its size.
func (r *Router) withProperties(ctx context.Context, m *message.Message) (*message.Message, uint64) {
	if added := r.Properties(ctx, m); len(added) > 0 {
		extended := *m
		extended.ApplicationProperties = make(map[string]any, len(m.ApplicationProperties)+len(added))
		for key, value := range added {
			extended.ApplicationProperties[key] = value
		}
		maps.Copy(extended.ApplicationProperties, m.ApplicationProperties)
		if message.Check(&extended) == nil {
			m = &extended
		}
	}
	size, _ := message.Size(m) // it was checked when it was copied
	return m, size
}
