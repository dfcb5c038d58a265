package syphon

import "github.com/pairedns/pairedns/internal/syphon/decide"

// Why a message is dead-lettered.
const (
	ReasonNoDestination      = decide.ReasonNoDestination
	ReasonInvalidDestination = decide.ReasonInvalidDestination
	ReasonNotAllowed         = decide.ReasonNotAllowed
	ReasonNotFound           = decide.ReasonNotFound
	ReasonMalformed          = decide.ReasonMalformed
	ReasonRefused            = decide.ReasonRefused
	ReasonKeepsFailing       = decide.ReasonKeepsFailing
	ReasonExpired            = decide.ReasonExpired
)
