// Package sending tests a Sender through outages, slow networks and bad input.
package sending
