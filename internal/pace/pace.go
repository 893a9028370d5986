// Package pace keeps work to a rate.
package pace

import (
	"context"
	"sync"
	"time"
)

// Pacer spreads work over time. It waits before the work, so that even one stripe keeps to the rate, and saves up no
// time that goes unused but what the last piece of work took.
type Pacer struct {
	Rate int64 // bytes a second; zero for no limit

	mu   sync.Mutex
	paid time.Time // until when the work so far has used up the rate
}

// Wait waits until the rate allows for so many more bytes. A nil Pacer has no limit.
func (p *Pacer) Wait(ctx context.Context, bytes int64) error {
	if p == nil || p.Rate == 0 {
		return ctx.Err()
	}
	takes := time.Duration(min(float64(bytes)/float64(p.Rate), 1e9) * float64(time.Second))
	p.mu.Lock()
	if now := time.Now(); p.paid.IsZero() {
		p.paid = now
	} else if earliest := now.Add(-takes); p.paid.Before(earliest) {
		p.paid = earliest
	}
	p.paid = p.paid.Add(takes)
	until := p.paid
	p.mu.Unlock()
	return Sleep(ctx, time.Until(until))
}

// Sleep waits for some time, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}
