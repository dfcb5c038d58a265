package escape_test

import (
	"encoding/json"
	"errors"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/escape"
)

func TestTextShowsControlsAndKeepsWhatIsReadable(t *testing.T) {
	for text, want := range map[string]string{
		`Größe "注文" 7`:             `Größe "注文" 7`,
		"\x1b[2J\r\n\t\x7f":        `\x1b[2J\r\n\t\x7f`,
		"\u009b\u202e\u2066\u200b": `\u009b\u202e\u2066\u200b`,
		"\x9b\xff":                 `\x9b\xff`,
		`\x1b`:                     `\\x1b`,
	} {
		assert.Equal(t, want, escape.Text(text))
	}
}

func TestAnErrorTakesOneLine(t *testing.T) {
	assert.Equal(t, `GET failed: \x1b`, escape.Error(errors.New("GET\n------------\n  failed:\r\n\x1b")))
}

func TestJSONKeepsItsValueAndHoldsOnlyVisibleCharacters(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.String().Draw(t, "text") + "\x7f\u009b\u202e\U000e0041"
		document, err := json.Marshal(text)
		require.NoError(t, err)
		escaped := escape.JSON(document)

		var read string
		require.NoError(t, json.Unmarshal(escaped, &read))
		require.Equal(t, text, read)
		for _, r := range string(escaped) {
			require.True(t, strconv.IsPrint(r), "%U", r)
		}
	})
}
