package pairedns_test

import (
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

// setErrors gives every error under v a value, and returns how many there are.
func setErrors(v reflect.Value, err error) (count int) {
	switch {
	case !v.CanSet():
	case v.Type() == reflect.TypeFor[error]():
		v.Set(reflect.ValueOf(err))
		return 1
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return setErrors(v.Elem(), err)
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		return setErrors(v.Index(0), err)
	case v.Kind() == reflect.Struct:
		for _, field := range v.Fields() {
			count += setErrors(field, err)
		}
	}
	return count
}

func TestEveryErrorOfAStatusIsItsTextInJSON(t *testing.T) {
	page := struct {
		pairedns.Status
		Version string
	}{Version: "7"}
	count := setErrors(reflect.ValueOf(&page.Status).Elem(), errors.New(`the "cause"`))
	page.Entities[0].Name = "orders"
	page.Entities = append(page.Entities, pairedns.EntityStatus{State: pairedns.StateHealthy})

	encoded, err := json.Marshal(page)
	require.NoError(t, err)
	require.Greater(t, count, 10)
	require.Equal(t, count, strings.Count(string(encoded), `"the \"cause\""`), "%s", encoded)
	for _, part := range []string{`{"Name":"orders",`, `"State":"healthy"`, `"Cause":null`, `"Version":"7"`} {
		require.Contains(t, string(encoded), part)
	}
}
