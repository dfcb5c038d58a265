// Package defaults holds the defaults that the library's options and the command's flags share.
package defaults

import "time"

// Each is named after its field of pairedns.SendAvailabilityOptions or pairedns.SyphonOptions.
const (
	BacklogQueueCount   = 10
	PingPrimaryInterval = time.Minute
	AttemptTimeout      = 10 * time.Second
	MissingEntityGrace  = time.Hour
	MaxBytes            = 64 << 20
)
