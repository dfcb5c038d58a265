package endpoint

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/pairedns/pairedns/internal/format/names"
)

type connectionString struct {
	host         string
	keyName, key string
	signature    string
	entityPath   string // empty unless it is a valid name
	emulator     bool
	webSockets   bool
}

// parseConnectionString reads a connection string as people paste it. The SDK's parser keeps
// stray spaces and quotes, which then fail far away as a bad signature or host. As there, the
// last value of a name counts, and unknown names are ignored.
func parseConnectionString(text string) (*connectionString, error) {
	values := map[string]string{}
	for i, part := range strings.FieldsFunc(fromJSON(text), func(r rune) bool { return r == ';' || r == '\n' }) {
		if trim(part) == "" {
			continue
		}
		key, value, ok := strings.Cut(part, "=")
		if !ok {
			return nil, fmt.Errorf("part %d of the connection string is not of the form Name=value", i+1)
		}
		values[strings.ToLower(trim(key))] = trim(value)
	}
	c := &connectionString{
		keyName: values["sharedaccesskeyname"], key: values["sharedaccesskey"], signature: values["sharedaccesssignature"],
		webSockets: strings.EqualFold(values["transporttype"], "AmqpWebSockets"),
	}
	if path := strings.Trim(values["entitypath"], "/"); names.Check(path) == nil {
		c.entityPath = path
	}
	usual := tlsPort
	if emulator, set := values["usedevelopmentemulator"]; set {
		var err error
		if c.emulator, err = strconv.ParseBool(emulator); err != nil {
			return nil, errors.New("the connection string's UseDevelopmentEmulator is neither true nor false")
		}
	}
	if c.emulator {
		usual = "" // its management calls go to any port that is named
	}
	var isHost bool
	c.host, isHost = parseHost(values["endpoint"], usual)
	noKey := c.checkKey(values)
	switch {
	case len(values) == 0:
		return nil, errors.New("the connection string is empty")
	case values["endpoint"] == "":
		return nil, errors.New("the connection string has no Endpoint")
	case !isHost, noKey != nil && strings.Contains(values["endpoint"], "="):
		return nil, errors.New("the connection string's Endpoint is not of the form sb://host/ (is a semicolon missing?)")
	case noKey != nil:
		return nil, noKey
	}
	return c, nil
}

// checkKey reports why no service could accept the string's key.
func (c *connectionString) checkKey(values map[string]string) error {
	_, hasName := values["sharedaccesskeyname"]
	_, hasKey := values["sharedaccesskey"]
	switch {
	case c.signature != "": // the key is not used
	case c.emulator && hasName && hasKey: // an emulator may take any
	case c.keyName == "":
		return errors.New("the connection string has no SharedAccessKeyName")
	case c.key == "":
		return errors.New("the connection string has no SharedAccessKey")
	case strings.ContainsFunc(c.key, unicode.IsSpace):
		return errors.New("the connection string's SharedAccessKey has a space in it (is a semicolon missing?)")
	}
	return nil
}

var jsonString = regexp.MustCompile(`^\s*(?:"[^"]*"\s*:\s*)?("(?:[^"\\]|\\.)*")\s*,?\s*$`)

// fromJSON decodes a string that was copied from JSON, with or without its member's name and its
// comma. Any other text stays as it is.
func fromJSON(text string) string {
	var decoded string
	if found := jsonString.FindStringSubmatch(text); found != nil && json.Unmarshal([]byte(found[1]), &decoded) == nil {
		return decoded
	}
	return text
}

// covers reports whether path is within the string's EntityPath, if it has one. Only the service
// knows whether it matters: a key of the namespace works whatever EntityPath says.
func (c *connectionString) covers(path string) bool {
	return c.entityPath == "" || strings.HasPrefix(names.Key(path)+"/", names.Key(c.entityPath)+"/")
}

// trim removes space, commas, quotes (typographic ones too), a byte-order mark and a zero-width space.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool {
		return unicode.IsSpace(r) || strings.ContainsRune(",\"'`\u201c\u201d\u2018\u2019\ufeff\u200b", r)
	})
}

func (c *connectionString) canonical() string {
	text := fmt.Sprintf("Endpoint=%s;UseDevelopmentEmulator=%t;", &url.URL{Scheme: "sb", Host: c.host, Path: "/"}, c.emulator)
	if c.signature != "" {
		return text + "SharedAccessSignature=" + c.signature
	}
	return text + "SharedAccessKeyName=" + c.keyName + ";SharedAccessKey=" + c.key
}
