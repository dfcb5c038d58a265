package live_test

import (
	"fmt"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
)

// stockSize is how many messages a stock starts with.
const stockSize = 12

// A stock is a filled queue on the secondary, and the syphon's reader on it.
type stock struct {
	*rig
	queue  string
	ids    []string
	reader *reader.Reader
}

// emptyStock names its queue as a backlog queue, since the slashes end up in tokens and addresses.
func (r *rig) emptyStock(properties admin.QueueProperties) *stock {
	s := &stock{rig: r, queue: names.Backlog(r.name, 1)[0]}
	r.secondary.create(s.queue, properties)
	s.reader = s.open(s.queue)
	return s
}

func (r *rig) stock(properties admin.QueueProperties) *stock {
	s := r.emptyStock(properties)
	var messages []*annotated
	for i := range stockSize {
		s.ids = append(s.ids, fmt.Sprint("stock-", i))
		messages = append(messages, text(s.ids[i]))
	}
	r.secondary.send(s.queue, messages...)
	return s
}

// open connects a reader to the secondary.
func (r *rig) open(path string) *reader.Reader {
	r.Helper()
	opened, err := reader.Open(r.ctx, r.secondary.endpoint, path, requestTimeout)
	require.NoError(r, err, "connecting and presenting a token")
	r.Cleanup(opened.Close)
	return opened
}

// take attaches a link with the given credit, and waits for n messages.
func (s *stock) take(from *reader.Reader, credit, n int) (link *reader.ReceiveLink, taken []reader.Delivery) {
	s.Helper()
	link, err := from.Attach()
	require.NoError(s, err)
	require.NoError(s, link.Grant(credit))
	for len(taken) < n {
		deliveries, err := link.Receive(s.ctx)
		require.NoError(s, err, "after %d of %d messages", len(taken), n)
		taken = append(taken, deliveries...)
	}
	return link, taken
}

// labels peeks at the whole queue, in pages shorter than the stock.
func (s *stock) labels() (all []alias.Label) {
	s.Helper()
	for from := int64(0); ; {
		page, err := s.reader.Peek(from, stockSize/2-1)
		require.NoError(s, err)
		if len(page) == 0 {
			return all
		}
		for _, encoded := range page {
			label := alias.ReadLabel(encoded)
			require.GreaterOrEqual(s, label.Sequence, from, "sequence numbers rise")
			all, from = append(all, label), label.Sequence+1
		}
	}
}

// bodies decodes messages that text made.
func (s *stock) bodies(deliveries []reader.Delivery) (ids []string) {
	s.Helper()
	for _, d := range deliveries {
		m, err := message.Decode(d.Encoded)
		require.NoError(s, err)
		require.Len(s, m.Body.Data, 1)
		ids = append(ids, string(m.Body.Data[0]))
	}
	return ids
}

func locksOf(deliveries []reader.Delivery) (locks []reader.Lock) {
	for _, d := range deliveries {
		locks = append(locks, d.Lock)
	}
	return locks
}
