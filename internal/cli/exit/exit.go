// Package exit maps kinds of error to fta's exit codes.
package exit

import (
	"context"
	"errors"

	"nlda/fta"
	"nlda/internal/base/fault"
)

// Exit codes. Scripts depend on them.
const (
	OK       = 0
	Failed   = 1
	Usage    = 2
	Partial  = 3
	Lost     = 4
	TryAgain = 75
	Denied   = 77
)

// Code returns the exit code for an error. If the error is of several kinds, the first case below wins.
func Code(err error) int {
	switch {
	case err == nil:
		return OK
	case errors.Is(err, fta.ErrLost):
		return Lost
	case errors.Is(err, fta.ErrDenied):
		return Denied
	case errors.Is(err, fta.ErrUnavailable) || errors.Is(err, context.Canceled):
		return TryAgain
	case errors.Is(err, fta.ErrInvalid):
		return Usage
	case errors.Is(err, fta.ErrPartial):
		return Partial
	}
	return Failed
}

// UsageError returns an error that ends the command with the exit code for wrong usage.
func UsageError(message string) error { return fault.Mark(fault.Invalid, errors.New(message)) }
