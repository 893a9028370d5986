// Package busy measures the time that goes into one kind of work, however many goroutines are at it.
package busy

import (
	"sync"
	"time"
)

// Clock runs while any operation is under way. Its zero value is ready, and a nil one measures nothing.
type Clock struct {
	mu      sync.Mutex
	active  int
	since   time.Time
	reading Reading
}

// Reading is in seconds. It includes the operations that have not ended, so that one that hangs shows.
type Reading struct {
	Busy   float64 // with at least one operation under way
	Summed float64 // over all operations
}

// Enter begins an operation, as in `defer clock.Enter().Leave()`.
func (c *Clock) Enter() *Clock {
	c.advance(1)
	return c
}

// Leave ends an operation.
func (c *Clock) Leave() { c.advance(-1) }

// Read returns the time so far.
func (c *Clock) Read() Reading { return c.advance(0) }

func (c *Clock) advance(change int) Reading {
	if c == nil {
		return Reading{}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if c.active > 0 {
		passed := now.Sub(c.since).Seconds()
		c.reading.Busy += passed
		c.reading.Summed += passed * float64(c.active)
	}
	c.active, c.since = c.active+change, now
	return c.reading
}
