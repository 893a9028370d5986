package stripeio

import (
	"context"
	"sync"
	"time"
)

const (
	// A transfer may always hold leastHeld bytes, or two stripes. Beyond that it may hold as much as it has given back within horizon.
	leastHeld = 256 << 20
	horizon   = 300 * time.Millisecond
)

// Flow is one transfer's use of a pool. It takes more memory only as far as it is fast enough to need it. On a slow network, more stripes
// in flight would only queue, until disks that are sound seem to hang. One goroutine may call Get, and any may call Put.
type Flow struct {
	pool *Pool
	// BeforeWait, unless it is nil, is called when Get has to wait. It must pass on all memory that would otherwise not be put back.
	BeforeWait func() error

	mu            sync.Mutex
	held, buffers int
	recent        []putBack
	changed       chan struct{}
}

type putBack struct {
	at   time.Time
	size int
}

// NewFlow begins a transfer.
func (p *Pool) NewFlow() *Flow { return &Flow{pool: p, changed: make(chan struct{}, 1)} }

// Extra returns how many more stripes a transfer may queue than with the least budget. It does not depend on their size, since the list
// of a small stripe's files takes memory too.
func (f *Flow) Extra() int { return max(0, f.pool.budget/(leastHeld/2)-2) }

// Get is like Pool.Get.
func (f *Flow) Get(ctx context.Context, size int) (mem []byte, err error) {
	if ctx.Err() == nil && f.admits(size) {
		mem, err = f.pool.tryGet(size)
	}
	if mem == nil && err == nil {
		mem, err = f.wait(ctx, size)
	}
	if err == nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.held, f.buffers = f.held+size, f.buffers+1
	}
	return mem, err
}

func (f *Flow) wait(ctx context.Context, size int) ([]byte, error) {
	if f.BeforeWait != nil {
		if err := f.BeforeWait(); err != nil {
			return nil, err
		}
	}
	for !f.admits(size) {
		select {
		case <-f.changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return f.pool.Get(ctx, size)
}

func (f *Flow) admits(size int) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	for len(f.recent) > 0 && time.Since(f.recent[0].at) > horizon {
		f.recent = f.recent[1:]
	}
	allowed := max(leastHeld, 2*size)
	for _, r := range f.recent {
		allowed += r.size
	}
	return f.buffers < 2 || f.held+size <= allowed
}

// Put takes back what Get returned.
func (f *Flow) Put(mem []byte) {
	f.pool.Put(mem)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.held, f.buffers, f.recent = f.held-len(mem), f.buffers-1, append(f.recent, putBack{time.Now(), len(mem)})
	select {
	case f.changed <- struct{}{}:
	default:
	}
}
