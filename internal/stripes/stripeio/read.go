package stripeio

import (
	"context"
	"errors"
	"fmt"
	"runtime"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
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
	// Widen extends the read to the whole stripe if the stripe has defects and at least half of its data is fetched anyway.
	// Rebuild can then use the result.
	Widen bool
	// Unsaved says that the record is not in the catalog.
	Unsaved bool
}

// Problem is a shard that could not be used, in whole or in part.
type Problem struct {
	Shard int
	Disk  store.DiskID
	// Defect means that it is missing or corrupt. Otherwise it was out of reach, and may be sound.
	Defect bool
	Cause  error
}

// Describe says what is wrong, and where.
func (p Problem) Describe(id stripe.ID) error {
	return fmt.Errorf("shard %d of stripe %s, on disk %s: %w", p.Shard, id, p.Disk, p.Cause)
}

// Result says which cells of a read are in the buffer, authenticated and open.
type Result struct {
	Problems []Problem
	// Record is the stripe record, including the defects that the read has found.
	Record *catalog.Stripe
	// Bytes is how much was fetched.
	Bytes int64
	// Unrecorded is the error from saving those defects, if there was one.
	Unrecorded error

	fetched []stripe.ShardSet // the blocks that were found sound
	opened  []stripe.ShardSet
	rowErr  []error // for each row, why some of its wanted cells could not be opened
}

// Err returns nil if the n stream bytes at offset are in the buffer, and otherwise the reason. They must be part of the request.
func (r *Result) Err(offset, n int) error {
	if r.rowErr == nil {
		return nil
	}
	need := make([]stripe.ShardSet, len(r.opened))
	r.Record.Layout().Mark(need, offset, n)
	var worst error
	for row := range need {
		if !r.opened[row].Contains(need[row]) && !errors.Is(worst, fault.Lost) {
			worst = r.rowErr[row]
		}
	}
	return worst
}

// Read reads the wanted cells into buf. If their blocks are sound it reads only those, and otherwise just enough of their rows to
// reconstruct them. Result.Err reports the cells that could not be read. An error from Read itself means that nothing in buf can
// be used.
func (s *IO) Read(ctx context.Context, req Request, buf *stripe.Buffer) (*Result, error) {
	const tries = 5
	for try := 1; ; try++ {
		result, err := s.readOnce(ctx, req, buf)
		if err != nil || result.rowErr == nil || req.Unsaved {
			return result, err
		}
		// Shards that seem to be gone may have been moved since the record was read.
		now, err := s.Catalog.Stripe(ctx, req.Record.ID)
		switch {
		case err != nil:
			return nil, err
		case !now.Holds():
			return nil, fmt.Errorf("stripe %s: %w", now.ID, catalog.ErrNoStripe)
		case now.SameShards(req.Record):
			return result, nil
		case try == tries:
			return nil, catalog.ErrChanged
		}
		req.Record = now
	}
}

// Whole returns the request for all of a stripe.
func Whole(record *catalog.Stripe) Request {
	l := record.Layout()
	want := make([]stripe.ShardSet, l.Rows)
	l.Mark(want, 0, l.Capacity())
	return Request{Record: record, Want: want}
}

func (s *IO) readOnce(ctx context.Context, req Request, buf *stripe.Buffer) (*Result, error) {
	l := req.Record.Layout()
	r := &reader{
		IO: s, Request: req, buf: buf, label: s.label(req.Record), checkAll: req.Thorough,
		shards: make([]shardState, l.Shards()), have: make([]stripe.ShardSet, l.Rows),
		result: &Result{Record: req.Record, opened: make([]stripe.ShardSet, l.Rows)},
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
		holder, s := disks.Holder(shard), &r.shards[i]
		*s = shardState{blocks: make([]blockState, l.Rows), disk: holder.ID, lost: holder.State == store.Lost}
		if holder.State == store.Down {
			s.failUnread(unreachable, store.ErrDiskDown)
		} else if s.lost {
			s.cause, s.defect = errors.New(holder.Reason), true
		}
		if shard.Disk == "" {
			s.failUnread(bad, s.cause)
		}
	}

	if err := r.gather(ctx); err != nil {
		return nil, err
	}
	if r.Widen && r.worthWidening() {
		r.Want = Whole(r.Record).Want
		if err := r.gather(ctx); err != nil {
			return nil, err
		}
	}
	if err := r.decode(ctx); err != nil {
		return nil, err
	}
	r.recordProblems(ctx)
	return r.result, nil
}

// worthWidening reports whether the stripe has defects, and at least half of its data has been fetched.
func (r *reader) worthWidening() bool {
	defective := false
	for i, s := range r.shards {
		defective = defective || s.defect || r.Record.Shards[i].Defective
	}
	return defective && 2*r.result.Bytes >= int64(r.Record.Data)
}

type blockState uint8

const (
	unread blockState = iota
	planned
	inFlight
	sound
	bad
	unreachable
)

type shardState struct {
	blocks []blockState
	cause  error // of the first block that was not sound
	defect bool
	needed bool // whether a block of it was wanted or tried

	disk store.DiskID
	lost bool // its disk is lost, so it is tried only as a last resort
	slow bool // the plan does not count on its blocks that are in flight
}

func (s *shardState) fail(row int, state blockState, cause error) {
	s.blocks[row] = state
	if s.cause == nil || state == bad && !s.defect {
		s.cause, s.defect = cause, state == bad
	}
}

// failUnread fails every block of the shard that has not been requested yet.
func (s *shardState) failUnread(state blockState, cause error) {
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
	// checkAll says to check the checksum of every block.
	checkAll bool
}

// decode opens all wanted cells that the gathered blocks give.
func (r *reader) decode(ctx context.Context) error {
	var wanted []int
	for row := range r.Want {
		r.markOpenable(row)
		if r.Want[row].Len() > 0 {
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

	// Some rows failed authentication. Decrypting in place has overwritten their blocks, so read those rows again, with all their
	// blocks.
	r.checkAll = true
	for _, row := range forged {
		r.have[row] = stripe.ShardSet{}
		for shard := range r.shards {
			if s := &r.shards[shard]; s.blocks[row] == unread && !s.lost || s.blocks[row] == sound {
				s.blocks[row], s.needed = planned, true
			}
		}
	}
	if err := r.fetch(ctx, nil); err != nil {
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

// salvage finds the forged blocks of some rows, and reconstructs their data where it can. Afterwards have holds only the data
// blocks of those rows that are known to be authentic.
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
		r.markOpenable(row)
	}
	return nil
}

// markOpenable records in the result which wanted cells of a row can be opened and, if some cannot, why.
func (r *reader) markOpenable(row int) {
	have, l := &r.have[row], r.Record.Layout()
	r.result.opened[row] = r.Want[row]
	if have.Contains(r.Want[row]) || have.Len() >= l.DataShards {
		return
	}
	r.result.opened[row] = stripe.ShardSet{}
	for shard := range r.Want[row].All() {
		if have.Has(shard) {
			r.result.opened[row].Add(shard)
		}
	}

	var counts [unreachable + 1]int
	for _, s := range r.shards {
		if s.lost && s.blocks[row] != sound {
			counts[bad]++
		} else {
			counts[s.blocks[row]]++
		}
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
