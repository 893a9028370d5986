// Package fault owns the kinds of error that a caller can act on. Any layer may mark an error with a kind;
// turning a kind into an exit code is left to the command.
package fault

import (
	"errors"
	"fmt"
)

// The kinds. Test for them with errors.Is.
//
//nolint:revive,staticcheck // they read as fault.Lost and so on
var (
	Invalid     = errors.New("invalid request or configuration")
	Partial     = errors.New("some files failed")
	Lost        = errors.New("stored data is unrecoverable or forged")
	Unavailable = errors.New("temporarily unavailable")
	Denied      = errors.New("permission denied, or wrong key")
)

type marked struct{ kind, cause error }

func (m marked) Error() string   { return m.cause.Error() }
func (m marked) Unwrap() []error { return []error{m.kind, m.cause} }

// Mark gives err a kind without changing its message. It returns nil for nil.
func Mark(kind, err error) error {
	if err == nil {
		return nil
	}
	return marked{kind, err}
}

// Errorf formats an error of the given kind.
func Errorf(kind error, format string, args ...any) error {
	return marked{kind, fmt.Errorf(format, args...)}
}
