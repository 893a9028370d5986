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

// gather reads until each row has what it needs, or cannot get it.
func (r *reader) gather(ctx context.Context) error {
	return r.fetch(ctx, func() {
		for row := range r.Want {
			r.plan(row)
		}
	})
}

// satisfied reports whether the wanted cells of a row can be had from the blocks in hand.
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
		case s.blocks[row] == flying && !s.slow:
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
	if spare = slices.Concat(spare, suspect, lost); short > len(spare) { // all that can help is the wanted blocks themselves
		spare = slices.DeleteFunc(lost, func(shard int) bool { return !want.Has(shard) })
	}
	for _, shard := range spare[:min(short, len(spare))] {
		take(shard)
	}
}

// run is one request: consecutive blocks of a shard, and when it has ended, what was wrong with each.
type run struct {
	shard, first int
	errs         []error
}

// fetch reads and checks the planned blocks, all at once. If there is a replan, it is called whenever a block has failed
// or is late, and fetch ends as soon as every row is satisfied. Nothing is still being read when it returns.
func (r *reader) fetch(ctx context.Context, replan func()) error {
	reading, cancel := context.WithCancel(ctx)
	defer cancel()
	hedging := replan != nil && r.Hedge > 0 && !r.Thorough
	late := newAlarm(r.Hedge, hedging)
	defer late.stop()

	ended, out := make(chan run), 0
	for upset := true; ; {
		for upset && reading.Err() == nil {
			if replan != nil {
				replan()
			}
			var n int
			n, upset = r.launch(reading, ended, hedging)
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
			upset = r.land(done, reading.Err() != nil)
			late.reset()
		case <-late.c:
			for i := range r.shards {
				s := &r.shards[i]
				s.slow = s.slow || slices.Contains(s.blocks, flying)
			}
			upset = true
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

// launch starts a request for each run of planned blocks. It reports how many, and whether any went to a disk that was
// slow before. Such a disk gets its chance, but is not waited for.
func (r *reader) launch(ctx context.Context, ended chan<- run, hedging bool) (n int, doubtful bool) {
	for shard := range r.shards {
		s := &r.shards[shard]
		for row := 0; row < len(s.blocks); row++ {
			first := row
			for ; row < len(s.blocks) && s.blocks[row] == planned; row++ {
				s.blocks[row] = flying
			}
			if row == first {
				continue
			}
			s.slow = s.slow || hedging && r.slow.get(s.disk) != nil
			n, doubtful = n+1, doubtful || s.slow
			errs := make([]error, row-first)
			go func() {
				r.readBlocks(ctx, shard, first, errs)
				ended <- run{shard, first, errs}
			}()
		}
	}
	return n, doubtful
}

// readBlocks reads one block for each of errs.
func (r *reader) readBlocks(ctx context.Context, shard, first int, errs []error) {
	size, check := r.Record.BlockSize, r.label.Check
	// Rot fails a tag too, and only then is it worth a pass over the row to find which block has it.
	if !r.suspicious && !r.Record.Shards[shard].Defective {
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
			errs[i] = corrupt{fmt.Errorf("it is cut short at block %d", row)}
		default:
			if err := check(r.buf.Blocks(shard, row, 1), shard, row); err != nil {
				errs[i] = corrupt{err}
			}
		}
	}
}

// corrupt is the fault of a block that was read.
type corrupt struct{ error }

func (corrupt) Unwrap() error { return store.ErrDamaged }

// land takes in a request that has ended, and reports whether the plan should be made again.
func (r *reader) land(done run, cancelled bool) (upset bool) {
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
			s.giveUp(bad, err)
		case cancelled:
			s.blocks[row] = unread
		default:
			s.fail(row, unreachable, err)
			s.giveUp(unreachable, err)
		}
		upset = upset || err != nil
	}
	if s.slow && s.blocks[done.first] == unread {
		r.slow.set(s.disk, errSlow)
	} else if s.slow && !upset {
		r.slow.set(s.disk, nil)
	}
	return upset || s.slow
}

// alarm rings when it has not been reset for a while. One that is off never does.
type alarm struct {
	c     <-chan time.Time
	timer *time.Timer
	after time.Duration
}

func newAlarm(after time.Duration, on bool) alarm {
	a := alarm{timer: time.NewTimer(after), after: after}
	if on {
		a.c = a.timer.C
	}
	return a
}

func (a alarm) reset() { a.timer.Reset(a.after) }
func (a alarm) stop()  { a.timer.Stop() }
