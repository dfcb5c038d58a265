// Package syphoning tests how parked messages go home.
package syphoning
