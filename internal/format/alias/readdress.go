package alias

import "github.com/pairedns/pairedns/internal/format/message"

// Readdress gives a parked message another destination, in place.
func Readdress(m *message.Message, path string) {
	if m.ApplicationProperties == nil {
		m.ApplicationProperties = map[string]any{}
	}
	m.ApplicationProperties[pathAlias] = path
}
