package report

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"
	"time"

	"nlda/internal/base/fault"
)

// GraceTime is how long a cancelled call may go on, to commit what it has read and to tidy up.
const GraceTime = 15 * time.Second

// ExplainStop prepares the error that ends a call for its caller. It makes a cancellation fault.Unavailable, with the advice to run
// the command again, and ErrForbidden fault.Denied. It returns any other error as it is.
func ExplainStop(ctx context.Context, err error) error {
	if errors.Is(err, ErrForbidden) {
		return fault.Mark(fault.Denied, err)
	}
	if IsStop(err) {
		return fault.Errorf(fault.Unavailable, "stopped early (%w): run the same command again to finish", cmp.Or(context.Cause(ctx), err))
	}
	return err
}

// IsStop reports whether err comes from a cancelled or expired context, and so says nothing about a file.
func IsStop(err error) bool {
	return errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
}

// IsDamage reports whether stored data could not be read because it is lost, forged or sealed with a key that is missing.
func IsDamage(err error) bool { return errors.Is(err, fault.Lost) || errors.Is(err, fault.Denied) }

// IsStoreError reports whether a failure lies with the archive, rather than with the local side.
func IsStoreError(err error) bool {
	return errors.Is(err, fault.Lost) || errors.Is(err, fault.Unavailable) || errors.Is(err, fault.Denied)
}

// ErrForbidden means that the owner, group and mode of an entry deny the user the access that was asked for.
var ErrForbidden = fmt.Errorf("%w in the archive", syscall.EACCES)

// IsPathError reports whether an error from finding a path concerns that path alone.
func IsPathError(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, fault.Lost) || errors.Is(err, ErrForbidden)
}

// refusal marks an error that concerns one file alone.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

// IsRefusal reports whether an error concerns one file alone, so that the call can go on with the others.
func IsRefusal(err error) bool {
	_, is := errors.AsType[refusal](err)
	return is
}

// Refuse marks an error as one that concerns one file alone.
func Refuse(err error) error { return refusal{err} }

// WithMendHint adds the advice to run `fta admin check --repair` to the error from a damaged row, unless it has that already.
func WithMendHint(err error) error {
	if strings.Contains(err.Error(), "check --repair") {
		return err
	}
	return fmt.Errorf("%w; `fta admin check --repair` mends it", err)
}
