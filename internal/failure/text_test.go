package failure

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/stretchr/testify/assert"
)

func TestGoroutinesMayShareTheErrorOfAManagementCall(t *testing.T) {
	body := io.NopCloser(strings.NewReader("<Error><Detail>Try later.</Detail></Error>"))
	err := Judge(&azcore.ResponseError{StatusCode: http.StatusInternalServerError, RawResponse: &http.Response{Body: body}})
	var readers sync.WaitGroup
	for range 8 {
		readers.Go(func() { assert.EqualError(t, err, "HTTP 500 Internal Server Error: Try later.") })
	}
	readers.Wait()
}
