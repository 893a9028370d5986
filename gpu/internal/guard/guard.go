// Package guard puts a deadline on calls into a driver, which cannot be cancelled.
package guard

import (
	"fmt"
	"sync/atomic"
	"time"
)

// Guard stands before one driver or device. Once a call is late it lets no other through, since that call may still be
// using whatever it was given, and the next would most likely hang too.
type Guard struct {
	limit time.Duration
	stuck atomic.Bool
}

// New returns a guard that waits so long for each call.
func New(limit time.Duration) *Guard { return &Guard{limit: limit} }

// Call returns what f returns, or gives up on it and leaves it running.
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
	return none, fmt.Errorf("the driver did not answer within %s", g.limit)
}
