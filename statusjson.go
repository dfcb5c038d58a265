package pairedns

import (
	"encoding/json"
	"fmt"
	"reflect"
)

// Only the parts of a Status that hold an error have a MarshalJSON. One on Status itself would hide
// the other fields of a struct that embeds it.

// MarshalJSON gives each error as its text.
func (s EntityStatus) MarshalJSON() ([]byte, error) { return marshalErrorsAsText(s) }

// MarshalJSON gives each error as its text.
func (s StandbyStatus) MarshalJSON() ([]byte, error) { return marshalErrorsAsText(s) }

// MarshalJSON gives each error as its text.
func (s OrderStatus) MarshalJSON() ([]byte, error) { return marshalErrorsAsText(s) }

// MarshalJSON gives each error as its text.
func (s BacklogQueueStatus) MarshalJSON() ([]byte, error) { return marshalErrorsAsText(s) }

// MarshalJSON gives each error as its text.
func (s CheckStatus) MarshalJSON() ([]byte, error) { return marshalErrorsAsText(s) }

// MarshalJSON gives each error as its text.
func (s SyphonStatus) MarshalJSON() ([]byte, error) { return marshalErrorsAsText(s) }

// MarshalJSON gives each error as its text.
func (s SpoolStatus) MarshalJSON() ([]byte, error) { return marshalErrorsAsText(s) }

// marshalErrorsAsText marshals a struct of exported fields as encoding/json would, but for its errors,
// which that turns into {}.
func marshalErrorsAsText[T any](status T) ([]byte, error) {
	object := []byte("{")
	for field, value := range reflect.ValueOf(status).Fields() {
		content := value.Interface()
		if cause, ok := content.(error); ok {
			content = cause.Error()
		}
		encoded, err := json.Marshal(content)
		if err != nil {
			return nil, err
		}
		if len(object) > 1 {
			object = append(object, ',')
		}
		object = fmt.Appendf(object, "%q:%s", field.Name, encoded)
	}
	return append(object, '}'), nil
}
