package failure

import (
	"strings"

	"github.com/Azure/go-amqp"
)

// WrongReceiver reports whether err refuses a receiver for asking for a session where the entity has
// none, or for none where it requires them. Only the text tells that from other refusals.
func WrongReceiver(err error) bool {
	return Condition(err) == amqp.ErrCondNotAllowed && strings.Contains(strings.ToLower(err.Error()), "sessionful")
}
