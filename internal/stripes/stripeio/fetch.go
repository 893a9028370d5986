package stripeio

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nlda/internal/store"
)

var errSlow = errors.New("it is much slower than the others")

// gather reads blocks until the wanted cells of each row can be decoded, or no more blocks can help.
func (r *reader) gather(ctx context.Context) error {
	return r.fetch(ctx, func() {
		for row := range r.Want {
			r.plan(row)
		}
	})
}

// satisfied reports whether the wanted cells of a row can be decoded from the blocks that have been read.
func (r *reader) satisfied(row int) bool {
	return r.Want[row].Len() == 0 || !r.Thorough && (r.have[row].Contains(r.Want[row]) || r.have[row].Len() >= r.Record.DataShards)
}

// plan marks the blocks of a row to read next.
func (r *reader) plan(row int) {
	if r.satisfied(row) {
		return
	}
	want, expected := &r.Want[row], r.have[row]
	var spare, suspect, lost []int
	take := func(shard int) {
		r.shards[shard].blocks[row], r.shards[shard].needed = planned, true
		expected.Add(shard)
	}
	for shard := range r.shards {
		s := &r.shards[shard]
		asked := r.Thorough || want.Has(shard)
		s.needed = s.needed || asked
		switch {
		case s.blocks[row] == inFlight && !s.slow:
			expected.Add(shard)
		case s.blocks[row] != unread:
		case s.lost:
			lost = append(lost, shard)
		case asked:
			take(shard)
		case s.defect || s.slow || r.Record.Shards[shard].Defective:
			suspect = append(suspect, shard)
		default:
			spare = append(spare, shard)
		}
	}
	short := r.Record.DataShards - expected.Len()
	if expected.Contains(*want) || short <= 0 {
		return
	}
	spare = slices.Concat(spare, suspect, lost)
	if short > len(spare) {
		// The row cannot be reconstructed. All that can still help is the wanted blocks that are on lost disks.
		spare = slices.DeleteFunc(lost, func(shard int) bool { return !want.Has(shard) })
	}
	for _, shard := range spare[:min(short, len(spare))] {
		take(shard)
	}
}

// blockRun is one read request, for consecutive blocks of a shard. When it has ended, errs has the error of each block.
type blockRun struct {
	shard, first int
	errs         []error
}

// fetch reads and checks the planned blocks, all at once. If replan is not nil, it is called at the start and whenever a block
// has failed or is late, and a hedged fetch ends as soon as every row is satisfied. No read is still running when fetch returns.
func (r *reader) fetch(ctx context.Context, replan func()) error {
	reading, cancel := context.WithCancel(ctx)
	defer cancel()
	hedging := replan != nil && r.Hedge > 0 && !r.Thorough
	late := newIdleTimer(r.Hedge, hedging)
	defer late.stop()

	ended, out := make(chan blockRun), 0
	for stalePlan := true; ; {
		for stalePlan && reading.Err() == nil {
			if replan != nil {
				replan()
			}
			var n int
			n, stalePlan = r.launch(reading, ended, hedging)
			out += n
			if n > 0 {
				late.reset()
			}
		}
		if out == 0 {
			return ctx.Err()
		}
		select {
		case done := <-ended:
			out--
			stalePlan = r.finishRun(done, reading.Err() != nil)
			late.reset()
		case <-late.c:
			for i := range r.shards {
				s := &r.shards[i]
				s.slow = s.slow || slices.Contains(s.blocks, inFlight)
			}
			stalePlan = true
		}
		if hedging && r.allSatisfied() {
			cancel()
		}
	}
}

func (r *reader) allSatisfied() bool {
	for row := range r.Want {
		if !r.satisfied(row) {
			return false
		}
	}
	return true
}

// launch starts a request for each run of planned blocks. It returns their number, and whether any went to a disk that has been
// slow recently. Such a disk is asked, but the read does not wait for it.
func (r *reader) launch(ctx context.Context, ended chan<- blockRun, hedging bool) (n int, anySlow bool) {
	for shard := range r.shards {
		s := &r.shards[shard]
		for row := 0; row < len(s.blocks); row++ {
			first := row
			for ; row < len(s.blocks) && s.blocks[row] == planned; row++ {
				s.blocks[row] = inFlight
			}
			if row == first {
				continue
			}
			s.slow = s.slow || hedging && r.slow.get(s.disk) != nil
			n, anySlow = n+1, anySlow || s.slow
			errs := make([]error, row-first)
			go func() {
				r.readBlocks(ctx, shard, first, errs)
				ended <- blockRun{shard, first, errs}
			}()
		}
	}
	return n, anySlow
}

// readBlocks reads one block for each of errs.
func (r *reader) readBlocks(ctx context.Context, shard, first int, errs []error) {
	size, check := r.Record.BlockSize, r.label.Check
	// A corrupt block also fails authentication when it is decoded. So checksums are computed only after that has happened, to
	// find which block of the row is corrupt, or if the shard is known to be defective.
	if !r.checkAll && !r.Record.Shards[shard].Defective {
		check = r.label.CheckHeader
	}
	at, name := r.Record.Address(shard)
	got, err := r.Shards.Read(ctx, at, name, int64(first*size), r.buf.Blocks(shard, first, len(errs)))
	for i := range errs {
		switch row := first + i; {
		case errors.Is(err, store.ErrDamaged) && len(errs) > 1: // one bad sector should not cost the whole run
			r.readBlocks(ctx, shard, row, errs[i:i+1])
		case err != nil:
			errs[i] = err
		case (i+1)*size > got:
			errs[i] = corruptError{fmt.Errorf("it is cut short at block %d", row)}
		default:
			if err := check(r.buf.Blocks(shard, row, 1), shard, row); err != nil {
				errs[i] = corruptError{err}
			}
		}
	}
}

// corruptError is the error of a block that was read but is not intact.
type corruptError struct{ error }

func (corruptError) Unwrap() error { return store.ErrDamaged }

// finishRun records the result of a request that has ended, and reports whether the plan should be made again.
func (r *reader) finishRun(done blockRun, cancelled bool) (stalePlan bool) {
	s := &r.shards[done.shard]
	for i, err := range done.errs {
		switch row := done.first + i; {
		case err == nil:
			s.blocks[row] = sound
			r.have[row].Add(done.shard)
			r.result.Bytes += int64(r.Record.BlockSize)
		case errors.Is(err, store.ErrDamaged):
			s.fail(row, bad, err)
		case errors.Is(err, store.ErrNotFound):
			s.fail(row, bad, err)
			s.failUnread(bad, err)
		case cancelled:
			s.blocks[row] = unread
		default:
			s.fail(row, unreachable, err)
			s.failUnread(unreachable, err)
		}
		stalePlan = stalePlan || err != nil
	}
	if s.slow && s.blocks[done.first] == unread {
		r.slow.set(s.disk, errSlow)
	} else if s.slow && !stalePlan {
		r.slow.set(s.disk, nil)
	}
	return stalePlan || s.slow
}

// idleTimer fires when it has not been reset for some time. One that was made with on set to false never fires.
type idleTimer struct {
	c     <-chan time.Time
	timer *time.Timer
	after time.Duration
}

func newIdleTimer(after time.Duration, on bool) idleTimer {
	a := idleTimer{timer: time.NewTimer(after), after: after}
	if on {
		a.c = a.timer.C
	}
	return a
}

func (a idleTimer) reset() { a.timer.Reset(a.after) }
func (a idleTimer) stop()  { a.timer.Stop() }
