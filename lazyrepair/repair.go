package lazyrepair

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/base/parallel"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

const (
	// stripesAtOnce lets one stripe be read while another is written.
	stripesAtOnce = 2
	queueMemory   = 24 << 20
	// maxTries limits how often the repair of one stripe is tried when its record keeps changing.
	maxTries = 5
)

// Outcome is what became of one stripe that was due.
type Outcome struct {
	Stripe stripe.ID // zero if its record is damaged
	Verdict
	// Read and Written are bytes of shards. In a dry run they are what the repair would read and write.
	Read, Written int64
	// Err is why the stripe was not repaired. If it is fta.ErrLost, the stripe is beyond repair.
	Err error
}

// Coordinator repairs the stripes that a policy finds due. Any number can run at once, on any hosts.
type Coordinator struct {
	// IO reads and writes the archive's stripes.
	//
	// Deprecated: It depends on internal types. Use fta.Archive.Repair, which runs a Coordinator.
	IO *stripeio.IO
	// Pool provides the memory for stripes.
	//
	// Deprecated: It depends on internal types. Use fta.Archive.Repair, which runs a Coordinator.
	Pool *stripeio.Pool

	Policy Policy
	// Only, unless it is nil, has the only stripes that may be due. Otherwise every stripe's record is read.
	Only iter.Seq2[stripe.ID, error]
	// Rate limits the bytes read and written in a second, unless it is zero.
	Rate   int64
	DryRun bool
	// Planned is called once, before any repair, with the number of stripes that were looked at and the bytes that the repairs will
	// read and write.
	Planned func(stripes, bytes int64)
	// Report is called for each stripe that was due, and for each damaged stripe record, one call at a time.
	Report func(Outcome)

	// LeaseTerm is how long a coordinator may fail to renew its lease on a stripe before another takes the stripe over.
	LeaseTerm time.Duration

	pace      pace.Pacer
	reporting sync.Mutex
}

// Run reads the stripes' records once, and repairs the stripes that are due, smallest margin first. It skips a stripe whose lease
// another coordinator holds, but does not return until that stripe is repaired too. If the lease runs out, Run takes the stripe
// over.
func (c *Coordinator) Run(ctx context.Context) error {
	c.pace.Rate = c.Rate
	queue, err := c.findDue(ctx)
	for pass := 0; err == nil && queue != nil; pass++ {
		if pass > 0 {
			err = pace.Sleep(ctx, c.LeaseTerm/20)
		}
		if err == nil {
			queue, err = c.repairQueue(ctx, queue)
		}
	}
	if queue != nil {
		queue.Close()
	}
	return err
}

// findDue returns a queue of the stripes that are due, smallest margin first. Each item is two bytes that sort by margin, and
// then the stripe's id.
func (c *Coordinator) findDue(ctx context.Context) (*spill.Sorter, error) {
	disks, err := c.IO.Disks(ctx)
	if err != nil {
		return nil, err
	}
	queue, judge := spill.NewSorter(queueMemory), c.Policy.Judge(disks)
	var stripes, bytes int64
	for record, err := range c.records(ctx) {
		switch {
		case errors.Is(err, fault.Lost):
			c.report(Outcome{Err: err})
			continue
		case err != nil:
			return queue, err
		case !record.Holds():
			continue
		}
		stripes++
		if v := judge.Of(record); v.Reason != "" {
			read, written := cost(record, v)
			bytes += read + written
			item := append(binary.BigEndian.AppendUint16(nil, uint16(stripe.MaxShards+v.Margin)), record.ID[:]...)
			if err := queue.Add(item, item); err != nil {
				return queue, err
			}
		}
	}
	c.Planned(stripes, bytes)
	return queue, nil
}

func (c *Coordinator) records(ctx context.Context) iter.Seq2[*catalog.Stripe, error] {
	if c.Only == nil {
		return c.IO.Catalog.Stripes(ctx)
	}
	return func(yield func(*catalog.Stripe, error) bool) {
		for id, err := range c.Only {
			var record *catalog.Stripe
			if err == nil {
				record, err = c.IO.Catalog.Stripe(ctx, id)
			}
			if !errors.Is(err, catalog.ErrNoStripe) && !yield(record, err) {
				return
			}
		}
	}
}

func cost(record *catalog.Stripe, v Verdict) (read, written int64) {
	size := int64(record.Layout().ShardSize())
	written = size * int64(len(v.Rebuild)+len(v.Move))
	if len(v.Rebuild) == 0 {
		return written, written
	}
	return size * int64(record.DataShards), written
}

// repairQueue repairs the stripes in a queue, and closes it. It returns a new queue of those whose leases other coordinators
// hold, or nil if there are none.
func (c *Coordinator) repairQueue(ctx context.Context, queue *spill.Sorter) (skipped *spill.Sorter, err error) {
	defer queue.Close()
	var mu sync.Mutex
	workers := stripesAtOnce
	if c.DryRun { // so that the stripes are reported in order
		workers = 1
	}
	err = parallel.Each(queue.Values(), workers, func(item []byte) error {
		taken, err := c.repairLeased(ctx, stripe.ID(item[2:]))
		if taken || err != nil {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		if skipped == nil {
			skipped = spill.NewSorter(queueMemory)
		}
		return skipped.Add(item, item)
	})
	return skipped, err
}

// repairLeased takes a stripe's lease and repairs the stripe. It returns false if another coordinator holds the lease.
func (c *Coordinator) repairLeased(ctx context.Context, id stripe.ID) (taken bool, err error) {
	if !c.DryRun {
		release, err := c.IO.Catalog.TakeLease(ctx, catalog.ID(id), c.LeaseTerm)
		if release == nil {
			return false, err
		}
		defer release()
	}
	var read int64
	for try := 1; ; try++ {
		o, err := c.tryRepair(ctx, id, try > 1)
		if err != nil {
			return true, err
		}
		read += o.Read
		o.Read = read
		if try < maxTries && (errors.Is(o.Err, catalog.ErrChanged) || errors.Is(o.Err, stripeio.ErrUnconfirmed)) {
			continue
		}
		if o.Reason != "" {
			c.report(o)
		}
		return true, nil
	}
}

func (c *Coordinator) report(o Outcome) {
	c.reporting.Lock()
	defer c.reporting.Unlock()
	c.Report(o)
}

// tryRepair reads a stripe's record again, and repairs the stripe if it is still due. An error that concerns only this stripe is
// in the outcome. A returned error ends the run.
func (c *Coordinator) tryRepair(ctx context.Context, id stripe.ID, again bool) (Outcome, error) {
	disks, err := c.IO.Disks(ctx)
	if err != nil {
		return Outcome{}, err
	}
	record, err := c.IO.Catalog.Stripe(ctx, id)
	if errors.Is(err, catalog.ErrNoStripe) || err == nil && !record.Holds() {
		return Outcome{}, nil
	} else if err != nil {
		return Outcome{}, err
	}
	o := Outcome{Stripe: id, Verdict: c.Policy.Judge(disks).Of(record)}
	read, written := cost(record, o.Verdict)
	switch {
	case o.Reason == "":
	case len(o.Rebuild) > 0 && !disks.WorthReading(record), c.DryRun && o.Margin < 0:
		o.Err = unreadable(record, o.Defects, o.Margin)
	case c.DryRun:
		o.Read, o.Written = read, written
	default:
		if err := c.pace.Wait(ctx, read+written); err != nil {
			return o, err
		}
		if len(o.Rebuild) > 0 {
			o.Err = c.rebuild(ctx, record, &o, again)
		} else {
			o.Err = c.move(ctx, record, &o)
		}
		if errors.Is(o.Err, catalog.ErrNoStripe) { // it has been freed
			o = Outcome{}
		}
	}
	return o, ctx.Err()
}

// unreadable is the error of a stripe whose margin is below zero.
func unreadable(record *catalog.Stripe, defects, margin int) error {
	parity, kind := record.Layout().ParityShards, fault.Unavailable
	if defects > parity {
		kind = fault.Lost
	}
	return fault.Errorf(kind, "stripe %s can spare %d shards, but %d are missing or corrupt and %d are on disks that are down",
		record.ID, parity, defects, parity-margin-defects)
}

func (c *Coordinator) rebuild(ctx context.Context, record *catalog.Stripe, o *Outcome, thorough bool) error {
	mem, err := c.Pool.Get(ctx, record.Layout().BufferSize())
	if err != nil {
		return err
	}
	defer c.Pool.Put(mem)
	buf, request := stripe.NewBuffer(mem, record.Layout()), stripeio.Whole(record)
	request.Thorough = thorough
	result, err := c.IO.Read(ctx, request, buf)
	if err != nil {
		return err
	}
	o.Read = result.Bytes
	if whole, err := result.Whole(); !whole {
		return err
	}
	if !result.Record.SameShards(record) {
		return catalog.ErrChanged
	}
	if err := c.IO.Rebuild(result, buf); err != nil {
		return err
	}
	shards := map[int][]byte{}
	for index, shard := range result.Record.Shards {
		moving := slices.Contains(o.Move, index)
		if shard.Defective && !moving && !slices.Contains(o.Rebuild, index) { // this read has found the defect
			o.Rebuild = append(o.Rebuild, index)
		}
		if moving || slices.Contains(o.Rebuild, index) {
			shards[index] = buf.Blocks(index, 0, record.Rows)
		}
	}
	return c.replace(ctx, record, shards, o)
}

func (c *Coordinator) move(ctx context.Context, record *catalog.Stripe, o *Outcome) error {
	size := record.Layout().ShardSize()
	mem, err := c.Pool.Get(ctx, size*len(o.Move))
	if err != nil {
		return err
	}
	shards := map[int][]byte{}
	for i, index := range o.Move {
		shards[index] = mem[i*size:][:size]
	}
	err = parallel.Try(len(o.Move), len(o.Move), func(i int) error { return c.IO.ReadShard(ctx, record, o.Move[i], shards[o.Move[i]]) })
	if err != nil { // a shard that cannot be copied can still be rebuilt
		c.Pool.Put(mem)
		return c.rebuild(ctx, record, o, false)
	}
	defer c.Pool.Put(mem)
	o.Read = int64(len(mem))
	return c.replace(ctx, record, shards, o)
}

func (c *Coordinator) replace(ctx context.Context, record *catalog.Stripe, shards map[int][]byte, o *Outcome) error {
	if err := c.IO.Replace(ctx, record, shards); err != nil {
		return fmt.Errorf("stripe %s: %w", record.ID, err)
	}
	o.Written = int64(len(shards) * record.Layout().ShardSize())
	return nil
}
