// Package fault defines the kinds of error that a caller can act on. Any layer may mark an error with a kind. Only the
// command turns a kind into an exit code.
package fault

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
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

// Kind is a kind as a number, for an error that is stored or sent. The numbers are part of the format.
type Kind uint8

// kinds is in order of precedence: an error with several kinds counts as the first of them. The Kind of each is its index
// plus one, and Other is the next number.
var kinds = []error{Lost, Denied, Unavailable, Invalid, Partial, fs.ErrNotExist}

// Other is the Kind of an error that has none of the kinds.
const Other Kind = 7

// KindOf returns the kind of an error, which is zero for nil. Being cancelled counts as Unavailable.
func KindOf(err error) Kind {
	if err == nil {
		return 0
	} else if errors.Is(err, context.Canceled) {
		err = Mark(Unavailable, err)
	}
	if i := slices.IndexFunc(kinds, func(kind error) bool { return errors.Is(err, kind) }); i >= 0 {
		return Kind(i + 1)
	}
	return Other
}

// Err returns an error of this kind, or nil for zero.
func (k Kind) Err(message string) error {
	switch {
	case k == 0:
		return nil
	case int(k) > len(kinds):
		return errors.New(message)
	}
	return Mark(kinds[k-1], errors.New(message))
}
