package stripeio_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/dev/stripetest"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// spread returns how many different disks hold a stripe's shards.
func spread(record *catalog.Stripe) int {
	disks := map[store.DiskID]bool{}
	for _, shard := range record.Shards {
		if shard.Disk != "" {
			disks[shard.Disk] = true
		}
	}
	return len(disks)
}

func TestAWriteSavesItsRecordBeforeAnyShard(t *testing.T) {
	a := stripetest.New(t, 8)
	a.SetHook(func(ctx context.Context, _ stripetest.Op, disk store.DiskID, name store.ShardName) error {
		if record, err := a.Catalog.Stripe(ctx, name.Stripe); err != nil || record.State != catalog.Writing || record.Shards[name.Index].Disk != disk {
			t.Errorf("when shard %d is written, the record is %+v: %v", name.Index, record, err)
		}
		return nil
	})
	record := a.Write(1)
	a.SetHook(nil)
	if record.State != catalog.Live || record.Writer != stripetest.Writer || spread(record) != layout.Shards() {
		t.Errorf("the record: %+v", record)
	}
	if bytes.Contains(a.Shard(record, 0), stripetest.Stream(record.ID)[:16]) {
		t.Error("a shard holds plain text")
	}
	a.CheckSound(record.ID)
}

func TestAStripeIsWrittenOnce(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	a.Forbid(func(op stripetest.Op, _ store.ShardName) bool { return op == stripetest.OpWrite })
	if _, err := a.TryWrite(1); !errors.Is(err, catalog.ErrChanged) {
		t.Errorf("a second write: %v", err)
	}
	a.CheckSound(record.ID)
}

func TestAShardGoesToAnotherDiskUnderAnotherName(t *testing.T) {
	for name, c := range map[string]struct {
		hedge    time.Duration
		fail     func(context.Context) error
		warnings int
	}{
		"refused": {0, func(context.Context) error { return store.ErrDiskDown }, 1},
		"hanging": {time.Millisecond, func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			a := stripetest.New(t, 9)
			a.Hedge = c.hedge
			var failed store.DiskID
			a.SetHook(func(ctx context.Context, _ stripetest.Op, disk store.DiskID, name store.ShardName) error {
				if name.Index != 3 || name.Copy != 0 {
					return nil
				}
				failed = disk
				return c.fail(ctx)
			})
			warnings, err := a.TryWrite(1)
			must(t, err)
			record := a.Record(stripe.ID{1})
			// With a hedge, the second write may be slow too, and a third may return to the first disk.
			if shard := record.Shards[3]; shard.Copy == 0 || c.hedge == 0 && shard.Disk == failed || len(warnings) != c.warnings {
				t.Errorf("after disk %s failed, the shard is %+v, with the warnings %v", failed, shard, warnings)
			}
			a.CheckSound(record.ID)
		})
	}
}

func TestAWriteWithDisksDown(t *testing.T) {
	for _, c := range []struct {
		name       string
		down       []store.DiskID
		maxMissing *int
		defects    []int
		want       error
	}{
		{name: "shards share a disk", down: []store.DiskID{"00"}},
		{name: "too many would share", down: []store.DiskID{"00", "01", "02", "03", "04"}, want: fault.Unavailable},
		{name: "parity is left out", down: []store.DiskID{"00", "01"}, maxMissing: new(2), defects: []int{6, 7}},
		{name: "too much would be left out", down: []store.DiskID{"00", "01"}, maxMissing: new(1), want: fault.Unavailable},
	} {
		t.Run(c.name, func(t *testing.T) {
			a := stripetest.New(t, 8)
			a.MaxMissing = c.maxMissing
			a.Unmount(c.down...)
			warnings, err := a.TryWrite(1)
			if !errors.Is(err, c.want) {
				t.Fatalf("got %v, want %v", err, c.want)
			} else if err != nil {
				return
			}
			record := a.Record(stripe.ID{1})
			if len(warnings) != 1 || spread(record) != 8-len(c.down) || !slices.Equal(a.Defects(record.ID), c.defects) {
				t.Errorf("warnings %v, shards %+v", warnings, record.Shards)
			}
			a.ReadBack(stripeio.Whole(record))
		})
	}
}

func TestADiskThatRefusedWhileItWasDownIsUsedOnceItIsBack(t *testing.T) {
	a := stripetest.New(t, 8)
	a.SetHook(func(_ context.Context, _ stripetest.Op, disk store.DiskID, _ store.ShardName) error {
		if disk == "00" {
			return store.ErrDiskDown
		}
		return nil
	})
	_, refusedErr := a.TryWrite(1)
	a.Unmount("00")
	_, downErr := a.TryWrite(2)
	a.Remount("00")
	if record := a.Write(3); errors.Join(refusedErr, downErr) != nil || spread(record) != 8 {
		t.Errorf("after %v and %v, the shards are %+v", refusedErr, downErr, record.Shards)
	}
}

func TestAFailedWriteLeavesNoShards(t *testing.T) {
	a := stripetest.New(t, 8)
	for n, refusal := range []error{store.ErrFull, store.ErrDiskDown} {
		a.IO = &stripeio.IO{Shards: a.Shards, Catalog: a.Catalog, Ring: a.Ring, Codec: a.Codec} // which knows of no failed disks
		a.SetHook(func(_ context.Context, _ stripetest.Op, disk store.DiskID, _ store.ShardName) error {
			if disk >= "02" {
				return refusal
			}
			return nil
		})
		id := stripe.ID{byte(n)}
		if _, err := a.TryWrite(id[0]); !errors.Is(err, refusal) || len(a.Stored(id)) > 0 {
			t.Errorf("%v: the write gave %v, and left %v", refusal, err, a.Stored(id))
		}
	}
	if _, err := a.Catalog.Stripe(t.Context(), stripe.ID{0}); !errors.Is(err, catalog.ErrNoStripe) {
		t.Errorf("the record after full disks: %v", err)
	}
	// A disk that did not answer may yet store its shard. A dead record lets gc delete that.
	if state := a.Record(stripe.ID{1}).State; state != catalog.Dead {
		t.Errorf("the record after disks that did not answer has the state %d", state)
	}
}

func TestAPausedWriterCannotReviveAStripeThatGCHasKilled(t *testing.T) {
	a, id := stripetest.New(t, 8), stripe.ID{1}
	a.BeforeFirstWrite(func() { a.Update(id, func(now *catalog.Stripe) { now.State = catalog.Dead }) })
	if _, err := a.TryWrite(1); !errors.Is(err, fault.Unavailable) || a.Record(id).State != catalog.Dead || len(a.Stored(id)) > 0 {
		t.Errorf("the write gave %v, and left %+v and %v", err, a.Record(id), a.Stored(id))
	}
}

func TestAWriteLeavesADiskThatBeginsToDrain(t *testing.T) {
	a, drain := stripetest.New(t, 8), []store.DiskID{"03"}
	a.BeforeFirstWrite(func() {
		if err := a.Catalog.MarkDisks(t.Context(), drain, catalog.Draining); err != nil {
			t.Error(err)
		}
	})
	record := a.Write(1)
	if slices.ContainsFunc(record.Shards, func(shard catalog.Shard) bool { return shard.Disk == drain[0] }) {
		t.Errorf("a shard is on the draining disk: %+v", record.Shards)
	}
	a.ReadBack(thorough(record))
}

func TestRebuildAndReplaceGiveTheSameBytesUnderNewNames(t *testing.T) {
	a := stripetest.New(t, 8)
	old := a.Write(1)
	original := map[int][]byte{1: a.Shard(old, 1), 6: a.Shard(old, 6)}
	a.Corrupt(old, 1, 0)
	a.Lose(old, 6)
	result, buf := a.ReadBack(stripeio.Whole(a.Record(old.ID)))
	must(t, a.Rebuild(result, buf))
	must(t, a.Replace(t.Context(), result.Record, map[int][]byte{1: buf.Blocks(1, 0, layout.Rows), 6: buf.Blocks(6, 0, layout.Rows)}))

	now := a.Record(old.ID)
	for index, shard := range now.Shards {
		if want, replaced := original[index]; replaced != (shard.Copy != old.Shards[index].Copy) || replaced && !bytes.Equal(a.Shard(now, index), want) {
			t.Errorf("shard %d was %+v, and is %+v", index, old.Shards[index], shard)
		}
	}
	if spread(now) != layout.Shards() {
		t.Errorf("shards share a disk: %+v", now.Shards)
	}
	a.CheckSound(old.ID)
}

func TestRebuildSealsOnlyWhatWasRead(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	if err := a.Rebuild(a.Read(part(record, 0, 1))); err == nil {
		t.Error("a stripe was rebuilt from a part of it")
	}
	result, buf := a.ReadBack(stripeio.Whole(record))
	buf.Spans(nil, 0, 1)[0][0] ^= 1
	if err := a.Rebuild(result, buf); !errors.Is(err, stripeio.ErrUnconfirmed) {
		t.Errorf("with a byte changed in memory: %v", err)
	}
}

func TestReplaceLosesToAChangeOfTheRecord(t *testing.T) {
	a, n := stripetest.New(t, 9), byte(0)
	for name, change := range map[string]func(*catalog.Stripe){
		"the fence is raised":       func(now *catalog.Stripe) { now.Fence++ },
		"another shard is replaced": func(now *catalog.Stripe) { now.Shards[5].Copy++ },
		"the stripe is freed":       func(now *catalog.Stripe) { now.State = catalog.Dead },
	} {
		n++
		record := a.Write(n)
		before := a.Stored(record.ID)
		a.BeforeFirstWrite(func() { a.Update(record.ID, change) })
		if err := a.Replace(t.Context(), record, map[int][]byte{2: a.Shard(record, 2)}); !errors.Is(err, catalog.ErrChanged) {
			t.Errorf("%s: %v", name, err)
		}
		if a.Record(record.ID).Shards[2] != record.Shards[2] || !slices.Equal(a.Stored(record.ID), before) {
			t.Errorf("%s: the record has %+v, and the disks %v", name, a.Record(record.ID).Shards[2], a.Stored(record.ID))
		}
	}
}

func TestMayReplaceIsAskedBeforeAnyWrite(t *testing.T) {
	a, refusal := stripetest.New(t, 8), errors.New("not now")
	record := a.Write(1)
	a.MayReplace = func(context.Context) error { return refusal }
	a.Forbid(func(op stripetest.Op, _ store.ShardName) bool { return op == stripetest.OpWrite })
	if err := a.Replace(t.Context(), record, map[int][]byte{2: a.Shard(record, 2)}); !errors.Is(err, refusal) {
		t.Error(err)
	}
}

func TestOnlyItsWriterCanScrapAStripe(t *testing.T) {
	a := stripetest.New(t, 8)
	id := a.Write(1).ID
	if err := a.Scrap(t.Context(), id, catalog.ID{2}); err == nil {
		t.Error("another writer has scrapped the stripe")
	}
	a.CheckSound(id)
	must(t, a.Scrap(t.Context(), id, stripetest.Writer))
	if _, err := a.Catalog.Stripe(t.Context(), id); !errors.Is(err, catalog.ErrNoStripe) || len(a.Stored(id)) > 0 {
		t.Errorf("the record: %v; the shards: %v", err, a.Stored(id))
	}
}
