package stripeio

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"nlda/internal/base/dma"
	"nlda/internal/base/fair"
	"nlda/internal/base/fault"
)

// Pool hands out stripe memory within a budget. It reuses memory that is returned, so that its pages fault in only once. A
// request for more than the whole budget is served when no other memory is in use.
type Pool struct {
	*memoryPool
	user uint32
	// held is what this view has taken and not put back. writtenOff is the part of that which no longer counts against the budget.
	// The pool's mutex guards these.
	held, writtenOff int
	abandoned        bool
}

type memoryPool struct {
	budget    int
	available *fair.Semaphore

	mu     sync.Mutex
	idle   [][]byte
	mapped int
	// allWrittenOff is the sum of writtenOff over all views.
	allWrittenOff int
}

// NewPool returns a pool with a budget in bytes.
func NewPool(budget int) *Pool { return NewSharedPool(budget, 0) }

// NewSharedPool returns a pool for several users. The last reserve bytes of the budget go only to users who hold no memory.
func NewSharedPool(budget, reserve int) *Pool {
	return &Pool{memoryPool: &memoryPool{budget: budget, available: fair.New(int64(budget), int64(reserve))}}
}

// For returns a view of the pool that charges its requests to one user.
func (p *Pool) For(user uint32) *Pool { return &Pool{memoryPool: p.memoryPool, user: user} }

var errAbandoned = fault.Errorf(fault.Unavailable, "the work was abandoned, and gets no more memory")

// Abandon is for a view whose user is stuck. The view gets no more memory, and what it holds stays valid until it is put back, but
// no longer keeps others waiting. At most one more budget is written off in this way, so memory is still bounded.
func (p *Pool) Abandon() {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := min(p.held-p.writtenOff, p.budget-p.allWrittenOff)
	p.abandoned, p.writtenOff, p.allWrittenOff = true, p.writtenOff+n, p.allWrittenOff+n
	p.available.Release(p.user, int64(n))
}

// Waiting counts the requests that wait for memory.
func (p *Pool) Waiting() int { return p.available.Waiting() }

// sizeClass rounds a size up to one of sixteen steps between powers of two, so that stripes of about the same size can reuse each
// other's memory. The extra pages cost nothing as long as they are not touched.
func sizeClass(size int) int {
	step := 64 << 10
	for step*32 <= size {
		step *= 2
	}
	return (size + step - 1) / step * step
}

// Get waits for memory of the given size. Its contents are whatever the last user left.
func (p *Pool) Get(ctx context.Context, size int) ([]byte, error) {
	if err := p.available.Acquire(ctx, p.user, int64(min(size, p.budget))); err != nil {
		return nil, err
	}
	return p.takeGranted(size)
}

// tryGet is like Get, but returns nil where that would wait.
func (p *Pool) tryGet(size int) ([]byte, error) {
	if !p.available.TryAcquire(p.user, int64(min(size, p.budget))) {
		return nil, nil
	}
	return p.takeGranted(size)
}

// takeGranted returns memory that the semaphore has granted.
func (p *Pool) takeGranted(size int) ([]byte, error) {
	charge := min(size, p.budget)
	p.mu.Lock()
	defer p.mu.Unlock()
	mem, err := p.take(size)
	if err != nil {
		p.available.Release(p.user, int64(charge))
		return nil, err
	}
	p.held += charge
	return mem, nil
}

func (p *Pool) take(size int) ([]byte, error) {
	if p.abandoned {
		return nil, errAbandoned
	}
	class := sizeClass(size)
	if i := slices.IndexFunc(p.idle, func(mem []byte) bool { return cap(mem) == class }); i >= 0 {
		mem := p.idle[i]
		p.idle = slices.Delete(p.idle, i, i+1)
		if !dma.IsSpoilt(mem) {
			return mem[:size], nil
		}
		p.mapped -= class
		free(mem[:class])
	}
	p.freeIdle(p.budget + p.allWrittenOff - class)
	mem, err := allocate(class)
	if err != nil {
		return nil, fmt.Errorf("allocate %d bytes for a stripe: %w", size, err)
	}
	p.mapped += class
	return mem[:size], nil
}

// Put takes back what Get of the same view returned.
func (p *Pool) Put(mem []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	charge := min(len(mem), p.budget)
	// What still counts against the budget is given back first, since others may be waiting for it.
	counted := min(charge, p.held-p.writtenOff)
	p.held, p.writtenOff, p.allWrittenOff = p.held-charge, p.writtenOff-(charge-counted), p.allWrittenOff-(charge-counted)
	p.idle = append(p.idle, mem)
	if p.abandoned {
		p.freeIdle(p.budget + p.allWrittenOff)
	}
	p.available.Release(p.user, int64(counted))
}

// Close frees the memory that is not in use.
func (p *Pool) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.freeIdle(0)
}

func (p *Pool) freeIdle(keep int) {
	for len(p.idle) > 0 && p.mapped > keep {
		mem := p.idle[0]
		p.idle = p.idle[1:]
		p.mapped -= cap(mem)
		free(mem[:cap(mem)])
	}
}
