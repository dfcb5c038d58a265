// Package transport tests, through the public API, what every connection must do: open links quickly,
// tell slowness from silence, recover, stay within the service's limits, read its answers rightly,
// and put on the wire what the SDK does.
package transport
