package stripeio

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/fault"
	"nlda/internal/parallel"
	"nlda/internal/store"
	"nlda/stripe"
)

// Request says what to read of a stripe.
type Request struct {
	Record *catalog.Stripe
	// Want has, for each row, the data shards whose cells are needed. See stripe.Layout.Mark.
	Want []stripe.ShardSet
	// Thorough reads every block of those rows, authenticates all their cells, and checks their parity.
	Thorough bool
}

// Problem is a shard that could not be used, in whole or in part.
type Problem struct {
	Shard int
	Disk  store.DiskID
	// Defect means that it is missing or corrupt. Otherwise it was out of reach, and may be sound.
	Defect bool
	Cause  error
}

// Result says which cells of a read are in the buffer, authenticated and open.
type Result struct {
	Problems []Problem

	record *catalog.Stripe
	opened []stripe.ShardSet
	rowErr []error // why the other wanted cells of a row are not
}

// Err says why n stream bytes at offset, which were asked for, cannot be had. It is nil if they can.
func (r *Result) Err(offset, n int) error {
	if r.rowErr == nil {
		return nil
	}
	need := make([]stripe.ShardSet, len(r.opened))
	r.record.Layout().Mark(need, offset, n)
	var worst error
	for row := range need {
		if !r.opened[row].Contains(need[row]) && !errors.Is(worst, fault.Lost) {
			worst = r.rowErr[row]
		}
	}
	return worst
}

// Read brings the wanted cells into buf. It reads only those if they are sound, and otherwise just enough of their
// rows to reconstruct them. Cells that cannot be had are in the result; an error means that nothing can be used.
func (s *IO) Read(ctx context.Context, req Request, buf *stripe.Buffer) (*Result, error) {
	l := req.Record.Layout()
	r := &reader{
		IO: s, Request: req, buf: buf, label: s.label(req.Record),
		shards: make([]shardState, l.Shards()), have: make([]stripe.ShardSet, l.Rows),
		result: &Result{record: req.Record, opened: make([]stripe.ShardSet, l.Rows)},
	}
	var err error
	if r.key, err = r.label.DeriveKey(s.Ring); err != nil {
		return nil, fault.Mark(fault.Denied, err)
	}
	disks, err := s.Disks(ctx)
	if err != nil {
		return nil, err
	}
	for i, shard := range req.Record.Shards {
		r.shards[i].blocks = make([]blockState, l.Rows)
		if !disks[shard.Disk].Up {
			r.shards[i].giveUp(unreachable, store.ErrDiskDown)
		}
	}

	if err := r.gather(ctx); err != nil {
		return nil, err
	}
	if err := r.decode(ctx); err != nil {
		return nil, err
	}
	r.report(ctx)
	return r.result, nil
}

type blockState uint8

const (
	unread blockState = iota
	planned
	sound
	bad
	unreachable
)

type shardState struct {
	blocks []blockState
	cause  error // of the first block that was not sound
	defect bool
	needed bool // whether a block of it was wanted or tried
}

func (s *shardState) fail(row int, state blockState, cause error) {
	s.blocks[row] = state
	if s.cause == nil || state == bad && !s.defect {
		s.cause, s.defect = cause, state == bad
	}
}

// giveUp fails all of the shard that has not been read.
func (s *shardState) giveUp(state blockState, cause error) {
	for row, now := range s.blocks {
		if now == unread || now == planned {
			s.fail(row, state, cause)
		}
	}
}

type reader struct {
	*IO
	Request
	buf    *stripe.Buffer
	label  stripe.Label
	key    *cryptex.StripeKey
	shards []shardState
	have   []stripe.ShardSet
	result *Result
}

// gather reads in rounds until each row has what it needs, or cannot get it.
func (r *reader) gather(ctx context.Context) error {
	for {
		more := false
		for row := range r.Want {
			more = r.plan(row) || more
		}
		if !more {
			return nil
		}
		if err := r.fetch(ctx); err != nil {
			return err
		}
	}
}

// plan marks the blocks of a row to read next, and reports whether there are any.
func (r *reader) plan(row int) bool {
	want := &r.Want[row]
	if want.Len() == 0 {
		return false
	}
	expected := r.have[row]
	var spare, suspect []int
	for shard := range r.shards {
		s := &r.shards[shard]
		asked := r.Thorough || want.Has(shard)
		s.needed = s.needed || asked
		switch {
		case s.blocks[row] != unread:
		case asked:
			s.blocks[row] = planned
			expected.Add(shard)
		case s.defect || r.Record.Shards[shard].Defective:
			suspect = append(suspect, shard)
		default:
			spare = append(spare, shard)
		}
	}
	spare = append(spare, suspect...)
	if short := r.Record.DataShards - expected.Len(); !expected.Contains(*want) && short > 0 && short <= len(spare) {
		for _, shard := range spare[:short] {
			r.shards[shard].blocks[row], r.shards[shard].needed = planned, true
			expected.Add(shard)
		}
	}
	return expected != r.have[row]
}

// fetch reads and checks the planned blocks: all shards at once, and each run of rows in one request.
func (r *reader) fetch(ctx context.Context) error {
	var busy []int
	for shard := range r.shards {
		if slices.Contains(r.shards[shard].blocks, planned) {
			busy = append(busy, shard)
		}
	}
	parallel.For(len(busy), len(busy), func(i int) {
		blocks := r.shards[busy[i]].blocks
		for row := range blocks {
			n := 0
			for row+n < len(blocks) && blocks[row+n] == planned {
				n++
			}
			if n > 0 {
				r.fetchRun(ctx, busy[i], row, n)
			}
		}
	})
	for _, shard := range busy {
		for row, state := range r.shards[shard].blocks {
			if state == sound {
				r.have[row].Add(shard)
			}
		}
	}
	return ctx.Err()
}

func (r *reader) fetchRun(ctx context.Context, shard, first, n int) {
	s, size := &r.shards[shard], r.Record.BlockSize
	at, name := r.Record.Address(shard)
	got, err := r.Shards.Read(ctx, at, name, int64(first*size), r.buf.Blocks(shard, first, n))
	switch {
	case errors.Is(err, store.ErrNotFound):
		s.giveUp(bad, err)
	case errors.Is(err, store.ErrDamaged) && n > 1: // one bad sector should not cost the whole run
		for row := first; row < first+n; row++ {
			r.fetchRun(ctx, shard, row, 1)
		}
	case errors.Is(err, store.ErrDamaged):
		s.fail(first, bad, err)
	case err != nil:
		s.giveUp(unreachable, err)
	default:
		for row := first; row < first+n; row++ {
			if (row-first+1)*size > got {
				s.fail(row, bad, fmt.Errorf("it is cut short at block %d", row))
			} else if err := r.label.Check(r.buf.Blocks(shard, row, 1), shard, row); err != nil {
				s.fail(row, bad, err)
			} else {
				s.blocks[row] = sound
			}
		}
	}
}

// decode opens all wanted cells that the gathered blocks give.
func (r *reader) decode(ctx context.Context) error {
	var wanted []int
	for row := range r.Want {
		if r.settle(row); r.Want[row].Len() > 0 {
			wanted = append(wanted, row)
		}
	}
	if r.Thorough {
		if err := r.salvage(wanted); err != nil {
			return err
		}
	}
	forged, err := r.Codec.Decode(r.buf, r.key, r.have, r.result.opened)
	if err != nil || len(forged) == 0 {
		return err
	}

	// Opening in place has spoilt those rows, so read them again, and this time whole.
	for _, row := range forged {
		r.have[row] = stripe.ShardSet{}
		for shard := range r.shards {
			if s := &r.shards[shard]; s.blocks[row] == unread || s.blocks[row] == sound {
				s.blocks[row], s.needed = planned, true
			}
		}
	}
	if err := r.fetch(ctx); err != nil {
		return err
	}
	if err := r.salvage(forged); err != nil {
		return err
	}
	again := make([]stripe.ShardSet, len(r.Want))
	for _, row := range forged {
		again[row] = r.result.opened[row]
	}
	if forged, err = r.Codec.Decode(r.buf, r.key, r.have, again); err == nil && len(forged) > 0 {
		err = fmt.Errorf("stripe %s: cells that were authentic a moment ago are not now: suspect this host's memory", r.Record.ID)
	}
	return err
}

// salvage leaves in have only those data blocks of the rows that are known to be authentic.
func (r *reader) salvage(rows []int) error {
	forged, errs := make([]stripe.ShardSet, len(rows)), make([]error, len(rows))
	parallel.For(len(rows), runtime.GOMAXPROCS(0), func(i int) {
		forged[i], errs[i] = stripe.Salvage(r.buf, r.key, rows[i], r.have[rows[i]])
	})
	for i, row := range rows {
		if errs[i] != nil && !errors.Is(errs[i], cryptex.ErrForged) {
			return errs[i]
		}
		for shard := range forged[i].All() {
			r.shards[shard].fail(row, bad, fmt.Errorf("block %d has a good checksum but is not authentic", row))
		}
		r.have[row] = stripe.ShardSet{}
		for shard := range r.Record.DataShards {
			if errs[i] == nil || r.shards[shard].blocks[row] == sound {
				r.have[row].Add(shard)
			}
		}
		r.settle(row)
	}
	return nil
}

// settle decides which wanted cells of a row can be opened, and if not all, why not.
func (r *reader) settle(row int) {
	have, l := &r.have[row], r.Record.Layout()
	if r.result.opened[row] = r.Want[row]; have.Contains(r.Want[row]) || have.Len() >= l.DataShards {
		return
	}
	r.result.opened[row] = stripe.ShardSet{}
	for shard := range r.Want[row].All() {
		if have.Has(shard) {
			r.result.opened[row].Add(shard)
		}
	}

	var counts [unreachable + 1]int
	for shard := range r.shards {
		counts[r.shards[shard].blocks[row]]++
	}
	err := fmt.Errorf("stripe %s can spare %d shards, but %d are missing or corrupt and %d are on disks that are down",
		r.Record.ID, l.ParityShards, counts[bad], counts[unreachable])
	kind := fault.Lost
	switch {
	case counts[bad]+counts[unreachable] <= l.ParityShards:
		err = fmt.Errorf("stripe %s has forged parity, and no sound choice of it was found", r.Record.ID)
	case counts[bad] <= l.ParityShards:
		kind = fault.Unavailable
	}
	if r.result.rowErr == nil {
		r.result.rowErr = make([]error, l.Rows)
	}
	r.result.rowErr[row] = fault.Mark(kind, err)
}
