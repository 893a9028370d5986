// Package busy measures the time spent on one kind of work, which several goroutines may be doing at once.
package busy

import (
	"sync"
	"sync/atomic"
	"time"
)

// Clock runs while at least one operation is in progress. The zero value is ready to use, and a nil Clock measures nothing.
type Clock struct {
	mu      sync.Mutex
	active  int
	since   time.Time
	reading Reading

	// If ended is set, the clock counts there, and leaves the measuring to whole.
	ended *atomic.Int64
	whole *Clock
}

// Counting returns a view of the clock that also adds one to ended for each operation that ends through it. c may be nil.
func (c *Clock) Counting(ended *atomic.Int64) *Clock { return &Clock{ended: ended, whole: c} }

// Reading is what a Clock has measured, in seconds. It includes operations that have not ended, so a hung one is visible.
type Reading struct {
	Busy   float64 // the time during which at least one operation was in progress
	Summed float64 // the sum of the durations of all operations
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
	} else if c.ended != nil {
		if change < 0 {
			c.ended.Add(1)
		}
		return c.whole.advance(change)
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
