// Package guard puts a deadline on calls into a driver, which cannot be cancelled.
package guard

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

// ErrHung marks a call that has timed out, and may be running still.
var ErrHung = errors.New("the driver did not answer")

// Guard limits the time of the calls to one driver or device. After one call has timed out, all later calls fail at once:
// the late call may still be using its arguments, and the next one would most likely hang too.
type Guard struct {
	limit time.Duration
	stuck atomic.Bool
}

// New returns a guard that waits at most limit for each call.
func New(limit time.Duration) *Guard { return &Guard{limit: limit} }

// Call returns the result of f. If f takes too long, Call returns an error and leaves f running.
func Call[T any](g *Guard, f func() (T, error)) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	if !g.stuck.Load() {
		ended := make(chan outcome, 1)
		go func() {
			value, err := f()
			ended <- outcome{value, err}
		}()
		select {
		case o := <-ended:
			return o.value, o.err
		case <-time.After(g.limit):
			g.stuck.Store(true)
		}
	}
	var none T
	return none, fmt.Errorf("%w within %s", ErrHung, g.limit)
}
