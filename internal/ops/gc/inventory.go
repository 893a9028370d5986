package gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/pass"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// InventoryPass is the name of the pass that takes an inventory.
const InventoryPass = "inventory"

const (
	// disksInUnit is how many disks a process lists together.
	disksInUnit = 16
	// maxUnclaimed is how many shards without a record a unit reports one by one. Each reports those with the lowest ids, so together
	// they have whole stripes.
	maxUnclaimed = 512
	// overdue is the age of the last inventory at which gc asks for another.
	overdue = 60 * 24 * time.Hour
)

// inventoryPlan is what is fixed when an inventory begins.
type inventoryPlan struct {
	Units [][]store.DiskID `cbor:"1,keyasint"`
	// Cutoff is a trash time before its beginning, in Unix seconds.
	Cutoff int64 `cbor:"2,keyasint"`
}

func (*inventoryPlan) Validate() error { return nil }

// inventoryResult is what one unit has found.
type inventoryResult struct {
	// Unfinished are the disks that may still have garbage: they were lost or could not be listed, or a shard could not be deleted.
	Unfinished     []store.DiskID    `cbor:"1,keyasint,omitempty"`
	Unclaimed      []store.ShardInfo `cbor:"2,keyasint,omitempty"`
	UnclaimedBytes int64             `cbor:"3,keyasint,omitzero"`
	// Postponed says that copies of the shards of live stripes were left.
	Postponed bool `cbor:"4,keyasint,omitzero"`
}

func (*inventoryResult) Validate() error { return nil }

// Inventory lists every disk, and deletes the shards that no stripe needs. Any number of processes share one inventory, and one that is
// stopped goes on where it was. With helpOnly it only works on one that is unfinished, and leaves its end to another. In format 1, or
// while the index is not ready, it does nothing, since each gc then lists the disks itself.
func Inventory(ctx context.Context, a Archive, watch report.Watch, helpOnly bool) (Summary, error) {
	c := newCollector(a, Options{Watch: watch})
	defer c.close()
	state, err := c.begin(ctx)
	switch {
	case err != nil || !state.Ready:
	case helpOnly:
		var p *pass.Pass
		if p, err = a.Catalog().Passes().Unfinished(ctx, InventoryPass); p != nil {
			err = p.Help(ctx, a.LeaseTerm(), c.unitOf(p))
		}
	default:
		err = c.takeInventory(ctx, false)
	}
	return c.result(ctx, err)
}

// awaitInventory queues dead stripes until an inventory that begins after now has ended.
func (c *collector) awaitInventory(ctx context.Context, dead []stripe.ID) error {
	if len(dead) == 0 {
		return nil
	}
	passes, err := c.archive.Catalog().Passes().State(ctx, InventoryPass)
	if err != nil {
		return err
	}
	return c.archive.Catalog().Index().AddStripes(ctx, index.Untidy, dead, max(passes.Unfinished.Number, passes.Whole.Number))
}

func (c *collector) warnOfInventory(ctx context.Context) error {
	passes, err := c.archive.Catalog().Passes().State(ctx, InventoryPass)
	if err == nil && passes.Unfinished.Number == 0 && time.Since(passes.Whole.Began) > overdue {
		c.tally.Warn("", errors.New("the disks may have shards that nothing needs, and have not been listed for long: `fta admin gc --inventory` does that"))
	}
	return err
}

// takeInventory joins the inventory that is under way, or begins one, and ends it. On a small archive it always begins one.
func (c *collector) takeInventory(ctx context.Context, small bool) error {
	x, passes := c.archive.Catalog().Index(), c.archive.Catalog().Passes()
	join, unitSize := passes.Join, disksInUnit
	if small {
		join, unitSize = passes.Restart, math.MaxInt
	}
	before := map[index.Ticket]bool{}
	for w, err := range x.Read(ctx, index.Untidy) {
		if err != nil {
			return err
		}
		before[w.Ticket] = true
	}
	p, err := join(ctx, InventoryPass, func() (pass.Plan, error) {
		disks, err := c.archive.Stripes().Disks(ctx)
		plan := &inventoryPlan{Units: slices.Collect(slices.Chunk(placement.IDs(disks.All()), unitSize)), Cutoff: c.cutoff.Unix()}
		return pass.Plan{Units: len(plan.Units), Data: encoding.Encode(plan)}, err
	})
	if err == nil {
		err = p.Work(ctx, c.archive.LeaseTerm(), c.unitOf(p))
	}
	if err == nil {
		err = c.endInventory(ctx, p, before)
	}
	if errors.Is(err, pass.ErrSuperseded) && small { // by another gc, which does the rest
		return nil
	}
	return err
}

func (c *collector) unitOf(p *pass.Pass) pass.Func {
	return func(ctx context.Context, u *pass.Unit) ([]byte, error) {
		plan, _, err := encoding.Decode[inventoryPlan](p.Data)
		if err != nil {
			return nil, err
		} else if u.Index >= len(plan.Units) {
			return nil, pass.ErrSuperseded
		}
		r, err := c.sweepDisks(ctx, plan.Units[u.Index])
		return encoding.Encode(r), err
	}
}

// sweepDisks lists some disks, and deletes the shards on them that their stripes' records do not need.
func (c *collector) sweepDisks(ctx context.Context, ids []store.DiskID) (r *inventoryResult, err error) {
	r, c.failedDisks, c.straysLeft = new(inventoryResult), map[store.DiskID]bool{}, false
	if c.disks, err = c.archive.Stripes().Disks(ctx); err != nil {
		return r, err
	}
	disks := slices.DeleteFunc(slices.Clone(c.disks.All()), func(d store.Disk) bool { return !slices.Contains(ids, d.ID) })
	listing, err := stripeio.TakeInventory(ctx, c.archive.Stripes().Shards, disks)
	if err != nil {
		return r, err
	}
	defer listing.Close()
	var some []stripeio.Holding
	for shards, err := range listing.Stripes() {
		if err == nil {
			some = append(some, stripeio.Holding{ID: shards[0].Name.Stripe, Shards: shards})
		}
		if err == nil && len(some) == stripesAtOnce {
			err, some = c.sweepStripes(ctx, some, r), nil
		}
		if err != nil {
			return r, err
		}
	}
	err = c.sweepStripes(ctx, some, r)
	for _, id := range ids {
		// This host's config may lack a disk. One that Ceph has as lost has nothing left.
		known := slices.ContainsFunc(disks, func(d store.Disk) bool { return d.ID == id })
		if !known || listing.Unlisted[id] != nil || c.failedDisks[id] || c.disks.Marks()[id] == catalog.Lost {
			r.Unfinished = append(r.Unfinished, id)
		}
	}
	r.Postponed = c.straysLeft
	return r, err
}

func (c *collector) sweepStripes(ctx context.Context, some []stripeio.Holding, r *inventoryResult) error {
	errs := make([]error, len(some))
	parallel.For(len(some), index.AtOnce, func(i int) { some[i].Record, errs[i] = c.archive.Catalog().Stripe(ctx, some[i].ID) })
	// As in free, the revision is raised after a stripe has died and before its shards are deleted.
	if slices.ContainsFunc(some, func(h stripeio.Holding) bool { return h.Record != nil && h.Record.State == catalog.Dead }) {
		if err := c.archive.Acknowledge(ctx, revision.Few, nil); err != nil {
			return err
		}
	}
	for i, h := range some {
		err := errs[i]
		switch {
		case catalog.IsBadStripe(err):
			c.tally.WarnOnce(fmt.Errorf("a stripe is left alone: %w", err))
			err = nil
		case errors.Is(err, catalog.ErrNoStripe):
			if err, r.UnclaimedBytes = nil, r.UnclaimedBytes+inventory.SizeOf(h.Shards); len(r.Unclaimed) < maxUnclaimed {
				r.Unclaimed = append(r.Unclaimed, h.Shards...)
			}
		case err != nil:
		case !h.Record.Indexed:
			err = c.archive.Catalog().Adopt(ctx, h.ID)
		case h.Record.State == catalog.Dead:
			if _, err = c.deleteShards(ctx, h.Shards); err == nil {
				err = c.countFreed(h.ID)
			}
		case h.Record.Holds():
			err = c.deleteStrays(ctx, h)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// endInventory acts on the results of an inventory that has ended. before has the rows that the queue had before it was joined.
func (c *collector) endInventory(ctx context.Context, p *pass.Pass, before map[index.Ticket]bool) error {
	plan, _, err := encoding.Decode[inventoryPlan](p.Data)
	if err != nil {
		return err
	}
	results, err := p.Results(ctx)
	if err != nil {
		return err
	}
	if c.disks, err = c.archive.Stripes().Disks(ctx); err != nil {
		return err
	}
	c.unlisted = map[store.DiskID]error{}
	var all inventoryResult
	for _, encoded := range results {
		r, _, err := encoding.Decode[inventoryResult](encoded)
		if err != nil {
			return err
		}
		for _, id := range r.Unfinished {
			c.unlisted[id] = store.ErrDiskDown
		}
		all.Unclaimed, all.UnclaimedBytes, all.Postponed = append(all.Unclaimed, r.Unclaimed...), all.UnclaimedBytes+r.UnclaimedBytes, all.Postponed || r.Postponed
	}
	c.warnOfUnlisted()
	if err := c.judgeUnclaimed(ctx, all); err != nil {
		return err
	}
	return c.dropDead(ctx, p, time.Unix(plan.Cutoff, 0), before, all.Postponed || len(c.unlisted) > 0)
}

// judgeUnclaimed reads some of the stripes that have no record. If any holds files, no gc frees anything until the catalog has them.
func (c *collector) judgeUnclaimed(ctx context.Context, all inventoryResult) error {
	byStripe := map[stripe.ID][]store.ShardInfo{}
	slices.SortStableFunc(all.Unclaimed, func(a, b store.ShardInfo) int { return cmp.Compare(a.Name.Index, b.Name.Index) })
	for _, shard := range all.Unclaimed {
		byStripe[shard.Name.Stripe] = append(byStripe[shard.Name.Stripe], shard)
	}
	var unknown int64
	for id, shards := range byStripe {
		// A merge may have made its record since the unit was done.
		if _, err := c.archive.Catalog().Stripe(ctx, id); !errors.Is(err, catalog.ErrNoStripe) {
			if err := unlessBadStripe(err); err != nil {
				return err
			}
			all.UnclaimedBytes -= inventory.SizeOf(shards)
			continue
		}
		kind, err := inventory.ExamineUnclaimed(ctx, c.archive, shards, len(c.unlisted) > 0)
		if err != nil {
			return err
		} else if kind != inventory.IsGarbage {
			all.UnclaimedBytes -= inventory.SizeOf(shards)
		}
		if kind == inventory.HoldsFiles {
			unknown++
		}
	}
	if c.summary.UnclaimedBytes = all.UnclaimedBytes; unknown == 0 {
		return nil
	}
	return errors.Join(inventory.UnknownFilesError(unknown), c.archive.Catalog().Index().SetUnverified(ctx, nil, true))
}

// dropDead removes the records of the stripes that were dead when an inventory began, unless they may still have a shard. With
// untidy, it leaves word in the queue that another inventory is needed.
func (c *collector) dropDead(ctx context.Context, p *pass.Pass, cutoff time.Time, before map[index.Ticket]bool, untidy bool) error {
	x := c.archive.Catalog().Index()
	defer func(own time.Time) { c.cutoff = own }(c.cutoff)
	c.cutoff = cutoff
	left := newStripeSet()
	defer left.sorter.Close()
	var done []index.Ticket
	for w, err := range x.Read(ctx, index.Untidy) {
		if err != nil {
			return err
		} else if w.Pass == p.Number || len(w.Stripes) == 0 && !before[w.Ticket] {
			continue
		}
		done = append(done, w.Ticket)
		for _, id := range w.Stripes {
			record, err := c.archive.Catalog().Stripe(ctx, id)
			gone := errors.Is(err, catalog.ErrNoStripe) || err == nil && record.State != catalog.Dead
			if err == nil && !gone && w.Pass < p.Number {
				gone, err = c.deleteDead(ctx, stripeio.Holding{ID: id, Record: record}, true)
			}
			if !gone && unlessBadStripe(err) == nil {
				err = left.add(id)
			}
			if err != nil && !gone {
				return err
			}
		}
	}
	err := left.inChunks(func(ids []stripe.ID) error { return c.awaitInventory(ctx, ids) })
	if err == nil && untidy {
		err = x.Add(ctx, map[index.Queue]*index.Work{index.Untidy: {}})
	}
	if err != nil {
		return err
	}
	return x.Remove(ctx, done)
}
