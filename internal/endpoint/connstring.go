package endpoint

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
)

type connectionString struct {
	host         string
	keyName, key string
	signature    string
	emulator     bool
}

// parseConnectionString reads a connection string as people paste it. The SDK's parser keeps
// stray spaces and quotes, which then fail far away as a bad signature or host.
func parseConnectionString(text string) (*connectionString, error) {
	values := map[string]string{}
	for i, part := range strings.FieldsFunc(text, func(r rune) bool { return r == ';' || r == '\n' }) {
		if trim(part) == "" {
			continue
		}
		key, value, ok := strings.Cut(part, "=")
		if !ok {
			return nil, fmt.Errorf("part %d of the connection string is not of the form Name=value", i+1)
		}
		key = strings.ToLower(trim(key))
		if _, twice := values[key]; twice {
			return nil, fmt.Errorf("part %d of the connection string repeats an earlier name", i+1)
		}
		values[key] = trim(value)
	}
	c := &connectionString{
		keyName: values["sharedaccesskeyname"], key: values["sharedaccesskey"], signature: values["sharedaccesssignature"],
	}
	var ok bool
	c.host, ok = parseHost(values["endpoint"])
	switch {
	case len(values) == 0:
		return nil, errors.New("the connection string is empty")
	case values["endpoint"] == "":
		return nil, errors.New("the connection string has no Endpoint")
	case !ok:
		return nil, errors.New("the connection string's Endpoint is not of the form sb://host/ (is a semicolon missing?)")
	case c.signature == "" && c.keyName == "":
		return nil, errors.New("the connection string has no SharedAccessKeyName")
	case c.signature == "" && c.key == "":
		return nil, errors.New("the connection string has no SharedAccessKey")
	case strings.ContainsFunc(c.keyName+c.key, unicode.IsSpace):
		return nil, errors.New("the connection string's SharedAccessKeyName or SharedAccessKey has a space in it (is a semicolon missing?)")
	}
	if emulator, set := values["usedevelopmentemulator"]; set {
		var err error
		if c.emulator, err = strconv.ParseBool(emulator); err != nil {
			return nil, errors.New("the connection string's UseDevelopmentEmulator is neither true nor false")
		}
	}
	return c, nil
}

// trim removes space, quotes (typographic ones too), a byte-order mark and a zero-width space.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool {
		return unicode.IsSpace(r) || strings.ContainsRune("\"'`\u201c\u201d\u2018\u2019\ufeff\u200b", r)
	})
}

func (c *connectionString) canonical() string {
	text := fmt.Sprintf("Endpoint=sb://%s/;UseDevelopmentEmulator=%t;", c.host, c.emulator)
	if c.signature != "" {
		return text + "SharedAccessSignature=" + c.signature
	}
	return text + "SharedAccessKeyName=" + c.keyName + ";SharedAccessKey=" + c.key
}
