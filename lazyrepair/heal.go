package lazyrepair

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

const (
	// healMemory limits the rebuilt shards that are waiting to be written back.
	healMemory = 64 << 20
	// healWait is how long a read waits when write-backs have used up that memory. After one such wait has failed, reads do not
	// wait again until there is memory.
	healWait = 2 * time.Second
)

// Healer rewrites the defective shards of stripes that were read anyway. It works in the background, and holds on to
// a stripe's memory only while it rebuilds them, so that a slow disk cannot hold up the read.
type Healer struct {
	io     *stripeio.IO
	pool   *stripeio.Pool
	report func(shards int, err error)
	behind atomic.Bool
	busy   sync.WaitGroup
}

// NewHealer returns a healer. It calls report, from any goroutine, for each stripe that it has healed or has failed to heal.
//
// Deprecated: It depends on internal types. Use fta.Archive.Get or fta.Archive.Cat, which heal what they read.
func NewHealer(io *stripeio.IO, report func(shards int, err error)) *Healer {
	return &Healer{io: io, pool: stripeio.NewPool(healMemory), report: report}
}

// Offer heals a stripe in the background if it was read whole and has defects. The caller must have finished with the cells in
// buf. Offer calls release once, when it no longer needs buf.
//
// Deprecated: It depends on internal types. Use fta.Archive.Get or fta.Archive.Cat, which heal what they read.
func (h *Healer) Offer(ctx context.Context, result *stripeio.Result, buf *stripe.Buffer, release func()) {
	release = sync.OnceFunc(release)
	if whole, _ := result.Whole(); !whole {
		release()
		return
	}
	h.busy.Go(func() {
		defer release()
		healed, err := h.heal(ctx, result, buf, release)
		if err != nil && ctx.Err() == nil && !errors.Is(err, catalog.ErrChanged) && !errors.Is(err, catalog.ErrNoStripe) {
			h.report(0, fmt.Errorf("defective shards were read around, but not rewritten: %w", err))
		} else if err == nil && healed > 0 {
			h.report(healed, nil)
		}
	})
}

func (h *Healer) heal(ctx context.Context, result *stripeio.Result, buf *stripe.Buffer, release func()) (int, error) {
	disks, err := h.io.Disks(ctx)
	if err != nil {
		return 0, err
	}
	record, shards := result.Record, map[int][]byte{}
	for index, shard := range record.Shards {
		if disks.Condition(shard) == stripeio.Defective {
			shards[index] = nil
		}
	}
	if len(shards) == 0 {
		return 0, nil
	}
	size := record.Layout().ShardSize()
	mem, err := h.reserve(ctx, size*len(shards))
	if err != nil {
		return 0, err
	}
	defer h.pool.Put(mem)
	if err := h.io.Rebuild(result, buf); err != nil {
		return 0, err
	}
	rest := mem
	for index := range shards {
		shards[index], rest = rest[:copy(rest, buf.Blocks(index, 0, record.Rows))], rest[size:]
	}
	release()
	return len(shards), h.io.Replace(ctx, record, shards)
}

// reserve waits for memory for rebuilt shards. If the last wait timed out, it waits only a millisecond.
func (h *Healer) reserve(ctx context.Context, size int) ([]byte, error) {
	limit := healWait
	if h.behind.Load() {
		limit = time.Millisecond
	}
	waiting, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	mem, err := h.pool.Get(waiting, size)
	h.behind.Store(err != nil)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, errors.New("the disks are too slow to keep up with the read")
	}
	return mem, err
}

// Close waits for the write-backs.
func (h *Healer) Close() {
	h.busy.Wait()
	h.pool.Close()
}
