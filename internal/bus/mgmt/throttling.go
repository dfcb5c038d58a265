package mgmt

import (
	"net/http"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/failure"
)

// managementAPI stands for an entity in a namespace's capacity, and is no entity's name.
const managementAPI = "$admin"

// drawsOn is the key, in a request's context, of its namespace's capacity.
type drawsOn struct{}

// throttleWatch is a step of the client's pipeline that tells the capacity of each throttled try. The
// call's own result would come late, and hide the tries that the SDK repeated with success.
type throttleWatch struct{}

func (throttleWatch) Do(request *policy.Request) (*http.Response, error) {
	response, err := request.Next()
	if err != nil || !runtime.HasStatusCode(response, http.StatusTooManyRequests, http.StatusServiceUnavailable) {
		return response, err
	}
	if shared, ok := request.Raw().Context().Value(drawsOn{}).(*capacity.Namespace); ok {
		shared.NoteThrottled(time.Now(), managementAPI, failure.Pause(runtime.NewResponseError(response)))
	}
	return response, nil
}
