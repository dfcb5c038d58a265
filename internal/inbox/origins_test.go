package inbox

import (
	"runtime"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
)

func TestAOriginLastsAsLongAsItsMessage(t *testing.T) {
	tagged := func(tag byte) *Message {
		return &Message{RawAMQPMessage: &azservicebus.AMQPAnnotatedMessage{DeliveryTag: []byte{15: tag}}}
	}
	rs, kept, r := newOrigins(), tagged(1), &origin{}
	rs.remember(kept, r)
	rs.remember(tagged(2), &origin{})

	require.Eventually(t, func() bool {
		runtime.GC()
		return rs.find(tagged(2)) == nil
	}, time.Minute, time.Millisecond)
	require.Same(t, r, rs.find(kept))
}
