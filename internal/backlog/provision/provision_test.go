package provision_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/adminrig"
)

type queueOptions = fakebus.QueueOptions

func TestALeaseThatAnotherProcessMadeFirstIsJudgedAllTheSame(t *testing.T) {
	adminrig.WithSides(t, fakebus.Standard, fakebus.Standard, func(s adminrig.Sides) {
		s.Secondary.InterceptAdmin(func(method, path string) int {
			if method == http.MethodPut {
				s.Secondary.CreateQueue(path, &queueOptions{RequiresSession: strings.HasPrefix(path, "sound")})
			}
			return 0
		})
		created, err := s.Secondary.Provisioner.EnsureLease(s.Context(), "sound")
		require.NoError(s, err)
		require.False(s, created)
		_, err = s.Secondary.Provisioner.EnsureLease(s.Context(), "plain")
		require.ErrorContains(s, err, "does not require sessions")
	})
}

func TestAFirewallIsNotBlamedOnAMissingRight(t *testing.T) {
	adminrig.WithSides(t, fakebus.Standard, fakebus.Standard, func(s adminrig.Sides) {
		s.Secondary.Break("", fakebus.Fault{Error: amqp.ErrCondUnauthorizedAccess, Description: "Ip has been prevented to connect to the endpoint."})
		_, err := s.Secondary.Provisioner.EnsureAll(s.Context(), []string{"backlog"})
		require.ErrorContains(s, err, "firewall")
		require.NotContains(s, err.Error(), "Manage")
	})
}
