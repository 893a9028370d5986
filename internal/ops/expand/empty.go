package expand

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

const (
	// A group is on one spinning disk, so the speed comes from emptying many at once.
	groupsAtOnce, stripesInGroup = 32, 2
	// maxPasses is how many listings of a group may find shards to move. A mover of release 1 keeps writing to a reserved group.
	maxPasses = 10
	// A stripe that is being written is waited for until it is writeTime old.
	writeTime = time.Minute
	retryTime = time.Second / 2
)

type counts struct{ shards, bytes atomic.Int64 }

// empty empties groups, and enters in failures those that it cannot.
func (e *expansion) empty(ctx context.Context, groups []int, preferred map[store.DiskID]bool, failures map[int]error) error {
	disks, err := e.archive.Stripes().Disks(ctx)
	if err != nil {
		return err
	}
	var mu sync.Mutex
	rules := map[int]placement.Rule{}
	to := stripeio.Shift{Preferred: preferred, Rule: func(shards int) placement.Rule {
		mu.Lock()
		defer mu.Unlock()
		if _, known := rules[shards]; !known {
			rules[shards] = placement.RuleFor(disks.All(), shards)
		}
		return rules[shards]
	}}
	parallel.For(len(groups), groupsAtOnce, func(i int) {
		err := e.emptyGroup(ctx, groups[i], to)
		if err == nil {
			err = e.awaitOtherArchives(ctx, groups[i])
		}
		if err != nil {
			mu.Lock()
			defer mu.Unlock()
			failures[groups[i]] = err
		}
	})
	return ctx.Err()
}

// emptyGroup lists a group and moves its shards, until a listing finds none that a stripe needs.
func (e *expansion) emptyGroup(ctx context.Context, group int, to stripeio.Shift) error {
	for passes := 0; passes < maxPasses; {
		var moved, busy atomic.Bool
		err := parallel.Each(e.archive.Cluster().ListGroup(ctx, group), stripesInGroup, func(shard store.ShardInfo) error {
			outcome, err := e.moveStripe(ctx, shard, to)
			moved.CompareAndSwap(false, outcome == hasMoved)
			busy.CompareAndSwap(false, outcome == isBusy)
			return err
		})
		if err == nil && busy.Load() {
			err = pace.Sleep(ctx, retryTime)
		} else if moved.Load() {
			passes++
		}
		if err != nil || !moved.Load() && !busy.Load() {
			return err
		}
	}
	return fault.Errorf(fault.Unavailable, "new shards keep arriving in a reserved placement group: upgrade the movers that run release 1")
}

type outcome uint8

const (
	needsNothing outcome = iota
	hasMoved
	isBusy // another process is at work on it
)

// moveStripe moves all sound shards of a listed shard's stripe out of reserved groups.
func (e *expansion) moveStripe(ctx context.Context, listed store.ShardInfo, to stripeio.Shift) (outcome, error) {
	id := stripe.ID(listed.Name.Stripe)
	release, err := e.archive.Catalog().TakeLease(ctx, catalog.ID(id), e.archive.LeaseTerm())
	if release == nil {
		return isBusy, err
	}
	defer release()
	record, err := e.archive.Catalog().Stripe(ctx, id)
	switch {
	case errors.Is(err, catalog.ErrNoStripe):
		return needsNothing, nil
	case err != nil:
		return isBusy, err
	case record.State == catalog.Writing && time.Since(time.Unix(record.Created, 0)).Abs() < writeTime:
		return isBusy, nil
	case !record.Holds():
		return needsNothing, nil
	}
	disks, err := e.archive.Stripes().Disks(ctx)
	if err != nil {
		return isBusy, err
	}
	var leaving []int
	for index, shard := range record.Shards {
		at, _ := record.Address(index)
		switch condition := disks.Condition(shard); {
		case condition == stripeio.Sound && disks.Groups().IsLeaving(at):
			leaving = append(leaving, index)
		case condition == stripeio.Unreachable && stripeio.Names(record, listed) && index == int(listed.Name.Index):
			return isBusy, fault.Errorf(fault.Unavailable, "disk %s has gone down", listed.Location.Disk)
		}
	}
	if len(leaving) == 0 {
		return needsNothing, nil
	}
	if err := e.moveShards(ctx, record, leaving, to); errors.Is(err, catalog.ErrChanged) || errors.Is(err, catalog.ErrNoStripe) {
		return isBusy, nil
	} else if err != nil {
		return isBusy, fmt.Errorf("stripe %s: %w", id, err)
	}
	return hasMoved, nil
}

// moveShards leaves out a shard that turns out to be defective. That goes with its group, and is repaired like any other defect.
func (e *expansion) moveShards(ctx context.Context, record *catalog.Stripe, indexes []int, to stripeio.Shift) error {
	size, stripes := record.Layout().ShardSize(), e.archive.Stripes()
	if err := e.pace.Wait(ctx, int64(2*size*len(indexes))); err != nil {
		return err
	}
	mem, err := e.archive.Pool().Get(ctx, size*len(indexes))
	if err != nil {
		return err
	}
	defer e.archive.Pool().Put(mem)
	errs, shards := make([]error, len(indexes)), map[int][]byte{}
	parallel.For(len(indexes), len(indexes), func(i int) { errs[i] = stripes.ReadShard(ctx, record, indexes[i], mem[i*size:][:size]) })
	for i, err := range errs {
		switch {
		case err == nil:
			shards[indexes[i]] = mem[i*size:][:size]
		case errors.Is(err, store.ErrDiskDown):
			return fault.Mark(fault.Unavailable, err)
		case !errors.Is(err, store.ErrDamaged) && !errors.Is(err, store.ErrNotFound):
			return err
		}
	}
	if len(shards) == 0 {
		return nil
	}
	if err := stripes.Shift(ctx, record, shards, to); err != nil {
		return err
	}
	e.counts.shards.Add(int64(len(shards)))
	e.counts.bytes.Add(int64(size * len(shards)))
	e.tally.Meter().AddFiles(1)
	e.tally.Meter().AddBytes(int64(2 * size * len(shards)))
	return nil
}

// awaitOtherArchives waits for the other archives in the pool to empty a group too, for as long as they make progress.
func (e *expansion) awaitOtherArchives(ctx context.Context, group int) error {
	var before map[string]int
	for progress := time.Now(); ; {
		others, err := e.archive.Cluster().Vacate(ctx, group)
		if err != nil || len(others) == 0 {
			return err
		}
		waiting := fmt.Errorf("the archive in the namespace %q shares the pool: run `fta admin expand` for it too, at the same time",
			slices.Min(slices.Collect(maps.Keys(others))))
		if !maps.Equal(others, before) {
			before, progress = others, time.Now()
		} else if time.Since(progress) > e.archive.Config().Timeout.Duration {
			return fault.Mark(fault.Unavailable, waiting)
		}
		e.tally.WarnOnce(waiting)
		if err := pace.Sleep(ctx, 4*retryTime); err != nil {
			return err
		}
	}
}
