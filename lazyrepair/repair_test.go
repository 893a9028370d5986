package lazyrepair_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/dev/stripetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/lazyrepair"
	"nlda/stripe"
)

func TestMain(m *testing.M) { treetest.Main(m) }

var (
	layout    = stripetest.Layout
	shardSize = int64(layout.ShardSize())
	must      = treetest.Must
)

func newPool(t *testing.T) *stripeio.Pool {
	pool := stripeio.NewPool(1 << 20)
	t.Cleanup(pool.Close)
	return pool
}

// repair is a coordinator that keeps what it reports.
type repair struct {
	lazyrepair.Coordinator
	stripes, bytes int64
	outcomes       []lazyrepair.Outcome
}

func newRepair(t *testing.T, a *stripetest.Archive) *repair {
	r := new(repair)
	r.IO, r.Pool, r.LeaseTerm = a.IO, newPool(t), time.Minute
	r.Planned = func(stripes, bytes int64) { r.stripes, r.bytes = stripes, bytes }
	r.Report = func(o lazyrepair.Outcome) { r.outcomes = append(r.outcomes, o) }
	return r
}

// only runs a repair that must report just one stripe.
func (r *repair) only(t *testing.T) lazyrepair.Outcome {
	t.Helper()
	must(t, r.Run(t.Context()))
	if len(r.outcomes) != 1 {
		t.Fatalf("outcomes: %+v", r.outcomes)
	}
	return r.outcomes[0]
}

func TestOnlyStripesThatAreDueAreTouched(t *testing.T) {
	a := stripetest.New(t, 8)
	a.Write(1)
	a.Lose(a.Write(2), 0, 1)
	a.Lose(a.Write(3), 0, 1, 7)
	freed := a.Write(4)
	a.Lose(freed, 0, 1, 7)
	a.Update(freed.ID, func(now *catalog.Stripe) { now.State = catalog.Dead })

	a.Forbid(func(_ stripetest.Op, name store.ShardName) bool { return name.Stripe != stripe.ID{3} })
	r := newRepair(t, a)
	o := r.only(t)
	if o.Stripe != (stripe.ID{3}) || o.Err != nil || o.Reason != lazyrepair.AtThreshold || o.Read != 4*shardSize || o.Written != 3*shardSize {
		t.Errorf("%+v", o)
	}
	if r.stripes != 3 || r.bytes != o.Read+o.Written {
		t.Errorf("planned %d stripes and %d bytes", r.stripes, r.bytes)
	}
	a.CheckSound(o.Stripe)
}

func TestADryRunListsTheWorstFirstAndTouchesNoShard(t *testing.T) {
	a := stripetest.New(t, 8)
	for n, defects := range []int{2, 4, 0, 1, 5, 3} {
		a.Lose(a.Write(byte(n)), []int{0, 1, 2, 3, 4}[:defects]...)
	}
	a.Forbid(func(stripetest.Op, store.ShardName) bool { return true })
	r := newRepair(t, a)
	r.DryRun, r.Policy.All = true, true
	must(t, r.Run(t.Context()))
	var order []byte
	for _, o := range r.outcomes {
		order = append(order, o.Stripe[0])
		if o.Margin < 0 != errors.Is(o.Err, fault.Lost) || o.Err == nil && (o.Read != 4*shardSize || o.Written != int64(o.Defects)*shardSize) {
			t.Errorf("%+v", o)
		}
	}
	if want := []byte{4, 1, 5, 0, 3}; !slices.Equal(order, want) {
		t.Errorf("the order is %v, want %v", order, want)
	}
}

func TestStripesBeyondRepairDoNotStopTheRest(t *testing.T) {
	a := stripetest.New(t, 8)
	lost := a.Write(1)
	a.Lose(lost, 0, 1, 2, 3, 4)
	a.Lose(a.Write(2), 0, 1, 2)
	r := newRepair(t, a)
	must(t, r.Run(t.Context()))
	errs := map[byte]error{}
	for _, o := range r.outcomes {
		errs[o.Stripe[0]] = o.Err
	}
	if len(errs) != 2 || !errors.Is(errs[1], fault.Lost) || errs[2] != nil || len(a.Stored(lost.ID)) != 3 {
		t.Errorf("%v; the lost stripe has %d shards left", errs, len(a.Stored(lost.ID)))
	}
	a.CheckSound(stripe.ID{2})
}

func TestAStripeOnDisksThatAreDownIsNotCalledLost(t *testing.T) {
	a := stripetest.New(t, 8)
	a.Unmount(stripetest.DisksOf(a.Write(1), 0, 1, 2, 3, 4)...)
	a.Forbid(func(stripetest.Op, store.ShardName) bool { return true })
	if o := newRepair(t, a).only(t); fault.KindOf(o.Err) != fault.KindOf(fault.Unavailable) {
		t.Errorf("%+v", o)
	}
}

func TestARepairAlsoRebuildsTheDefectsThatItFinds(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	a.Lose(record, 5, 6, 7)
	a.Forge(record, 0, 1)
	if o := newRepair(t, a).only(t); o.Err != nil || o.Written != 4*shardSize {
		t.Errorf("%+v", o)
	}
	a.CheckSound(record.ID)
}

func TestADrainCopiesASoundShardAndRebuildsACorruptOne(t *testing.T) {
	for corrupt, read := range map[bool]int64{false: shardSize, true: 4 * shardSize} {
		a := stripetest.New(t, 9)
		record := a.Write(1)
		if corrupt {
			a.Corrupt(record, 6, 1)
		}
		must(t, a.Mark(t.Context(), stripetest.DisksOf(record, 6), catalog.Draining))
		o := newRepair(t, a).only(t)
		if o.Err != nil || o.Reason != lazyrepair.Draining || o.Read != read || o.Written != shardSize {
			t.Errorf("corrupt: %v: %+v", corrupt, o)
		}
		if a.Record(record.ID).Shards[6].Disk == record.Shards[6].Disk {
			t.Errorf("corrupt: %v: the shard is still on the draining disk", corrupt)
		}
		a.CheckSound(record.ID)
	}
}

func TestARepairThatIsFencedOutTriesAgain(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	a.Lose(record, 0, 1, 2)
	a.BeforeFirstWrite(func() { a.Update(record.ID, func(now *catalog.Stripe) { now.Fence++ }) })
	if o := newRepair(t, a).only(t); o.Err != nil || o.Read <= 4*shardSize || o.Written != 3*shardSize {
		t.Errorf("%+v", o)
	}
	a.CheckSound(record.ID)
}

func TestACoordinatorWaitsForAStripeThatAnotherHasLeased(t *testing.T) {
	a := stripetest.New(t, 8)
	leased := a.Write(1)
	a.Lose(leased, 0, 1, 2, 3)
	a.Lose(a.Write(2), 0, 1, 2)
	r := newRepair(t, a)
	r.LeaseTerm = 20 * time.Second
	release, err := a.Catalog.TakeLease(t.Context(), catalog.ID(leased.ID), r.LeaseTerm)
	must(t, err)

	// The other coordinator gives up, without a repair, once this one has repaired the better stripe.
	var order []byte
	r.Report = func(o lazyrepair.Outcome) {
		order = append(order, o.Stripe[0])
		if len(order) == 1 {
			release()
		}
	}
	must(t, r.Run(t.Context()))
	if !slices.Equal(order, []byte{2, 1}) {
		t.Errorf("repaired %v", order)
	}
	a.CheckSound(leased.ID)
}

func TestARateLimitIsWaitedForBeforeAnyRead(t *testing.T) {
	a := stripetest.New(t, 8)
	a.Lose(a.Write(1), 0, 1, 2)
	a.Forbid(func(stripetest.Op, store.ShardName) bool { return true })
	r := newRepair(t, a)
	r.Rate = 1
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if err := r.Run(ctx); err == nil || len(r.outcomes) > 0 {
		t.Errorf("%v: %+v", err, r.outcomes)
	}
}
