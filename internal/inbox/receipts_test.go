package inbox

import (
	"runtime"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
)

func TestAReceiptLastsAsLongAsItsMessage(t *testing.T) {
	tagged := func(tag byte) *Message {
		return &Message{RawAMQPMessage: &azservicebus.AMQPAnnotatedMessage{DeliveryTag: []byte{15: tag}}}
	}
	rs, kept, r := newReceipts(), tagged(1), &receipt{}
	rs.file(kept, r)
	rs.file(tagged(2), &receipt{})

	require.Eventually(t, func() bool {
		runtime.GC()
		return rs.find(tagged(2)) == nil
	}, time.Minute, time.Millisecond)
	require.Same(t, r, rs.find(kept))
}
