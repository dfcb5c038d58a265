package fakebus_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/url"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

// signed returns a connection string whose signature covers one path for a while.
func (b *bench) signed(path string, life time.Duration) string {
	resource, expiry := url.QueryEscape("sb://"+b.ns.Host()+"/"+path), time.Now().Add(life).Unix()
	mac := hmac.New(sha256.New, []byte(keyOf(b.ns)))
	fmt.Fprintf(mac, "%s\n%d", resource, expiry)
	return fmt.Sprintf("Endpoint=sb://%s/;SharedAccessSignature=SharedAccessSignature sr=%s&sig=%s&se=%d&skn=RootManageSharedAccessKey",
		b.ns.Host(), resource, url.QueryEscape(base64.StdEncoding.EncodeToString(mac.Sum(nil))), expiry)
}

func TestKeyAndCredentialAreAccepted(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.connect(b.ns.KeyConnectionString())
		b.send("q", "a")
		_, err := b.admin.NewListQueuesPager(nil).NextPage(b.ctx)
		require.NoError(b, err)

		client, err := azservicebus.NewClient(b.ns.Host(), b.ns.Credential(), b.ns.ClientOptions())
		require.NoError(b, err)
		b.use(client)
		b.send("q", "b")
		b.admin, err = admin.NewClient(b.ns.Host(), b.ns.Credential(), b.ns.AdminOptions())
		require.NoError(b, err)
		_, err = b.admin.GetQueue(b.ctx, "q", nil)
		require.NoError(b, err)
	})
}

func TestWrongKeyAudienceOrExpiryIsRefused(t *testing.T) {
	run(t, nil, func(b *bench) {
		twin := fakebus.New("test", nil)
		defer twin.Close()
		b.ns.CreateQueue("qq", nil)
		for _, connectionString := range []string{twin.KeyConnectionString(), b.signed("q", time.Hour), b.signed("", -time.Second)} {
			b.connect(connectionString)
			b.requireCode(b.try("qq", &message{}), azservicebus.CodeUnauthorizedAccess)
			_, err := b.admin.GetQueue(b.ctx, "qq", nil)
			b.requireStatus(err, 401)
		}
		b.connect(b.signed("q", time.Hour))
		b.send("q", "a")
		_, err := b.dial(amqp.SASLTypePlain("RootManageSharedAccessKey", keyOf(twin)))
		require.Error(b, err)
	})
}

func TestLinkLastsOnlyAsLongAsItsClaim(t *testing.T) {
	run(t, nil, func(b *bench) {
		s, err := b.dial(amqp.SASLTypeAnonymous())
		require.NoError(b, err)
		_, err = s.NewReceiver(b.ctx, "q", nil)
		b.requireCondition(err, amqp.ErrCondUnauthorizedAccess)

		cbs := b.node(s, "$cbs")
		putToken := func() {
			token, err := b.ns.Credential().GetToken(b.ctx, policy.TokenRequestOptions{})
			require.NoError(b, err)
			reply := cbs(map[string]any{"operation": "put-token", "type": "jwt", "name": "amqps://host/q"}, token.Token)
			require.Equal(b, int32(202), reply.ApplicationProperties["status-code"])
		}
		start := time.Now()
		putToken()
		r, err := s.NewReceiver(b.ctx, "q", nil)
		require.NoError(b, err)
		time.Sleep(45 * time.Minute)
		putToken()
		_, err = r.Receive(b.ctx, nil)
		b.requireCondition(err, amqp.ErrCondUnauthorizedAccess)
		assert.Equal(b, 105*time.Minute, time.Since(start))
	})
}

func TestDenyManageSparesSendersButDenyAuthDoesNot(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.DenyManage(true)
		_, err := b.admin.GetQueue(b.ctx, "q", nil)
		b.requireStatus(err, 401)
		send := b.warm()

		b.ns.DenyAuth(true)
		synctest.Wait()
		b.requireCode(send(), azservicebus.CodeUnauthorizedAccess)
		b.requireCode(b.try("q", &message{}), azservicebus.CodeUnauthorizedAccess)
		b.ns.DenyAuth(false)
		b.send("q", "a")
	})
}

func TestEachRightAllowsItsOperationsAndIsNamedWhenMissing(t *testing.T) {
	for _, rights := range []fakebus.Rights{fakebus.Send, fakebus.Listen, fakebus.Send | fakebus.Listen, fakebus.Manage} {
		run(t, nil, func(b *bench) {
			check := func(needed fakebus.Rights, refusal string, err error) {
				b.Helper()
				if rights&(needed|fakebus.Manage) != 0 {
					require.NoError(b, err)
				} else {
					require.ErrorContains(b, err, refusal)
				}
			}
			b.put(nil)
			b.connect(b.ns.ConnectionStringWith(rights))
			check(fakebus.Send, "'Send' claim(s) are required", b.try("q", &message{}))
			_, err := b.sender("q").ScheduleMessages(b.ctx, blanks(1), time.Now().Add(time.Hour), nil)
			check(fakebus.Send, "'Send' claim(s) are required", err)
			_, err = b.receiver(nil).ReceiveMessages(b.ctx, 1, nil)
			check(fakebus.Listen, "'Listen' claim(s) are required", err)
			_, err = b.admin.GetQueue(b.ctx, "q", nil)
			check(fakebus.Manage, "Manage,EntityRead claims required", err)

			missing, err := b.admin.GetQueue(b.ctx, "x", nil)
			require.NoError(b, err, "that needs no right")
			assert.Nil(b, missing)
			check(fakebus.Manage, "Manage,EntityWrite", b.create("x", admin.QueueProperties{}))
		})
	}
}

func TestWrongKeyIsCalledAnInvalidSignature(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.connect(b.ns.KeyConnectionString() + "x")
		require.ErrorContains(b, b.try("q", &message{}), "InvalidSignature")
		_, err := b.admin.GetQueue(b.ctx, "missing", nil)
		require.ErrorContains(b, err, "InvalidSignature")
	})
}
