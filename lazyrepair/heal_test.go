package lazyrepair_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/dev/stripetest"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/lazyrepair"
	"nlda/stripe"
)

// healReport is one call of a healer's report function.
type healReport struct {
	shards int
	err    error
}

// heal offers a read to a healer, and returns its reports. The healer must release the buffer once, which closes released.
func heal(t *testing.T, a *stripetest.Archive, request stripeio.Request, released chan struct{}) (reports []healReport) {
	t.Helper()
	healer := lazyrepair.NewHealer(a.IO, func(shards int, err error) { reports = append(reports, healReport{shards, err}) })
	result, buf := a.Read(request)
	healer.Offer(t.Context(), result, buf, func() {
		for index := range layout.Shards() { // as the buffer's next user would
			clear(buf.Blocks(index, 0, layout.Rows))
		}
		close(released)
	})
	healer.Close()
	select {
	case <-released:
	default:
		t.Error("the buffer was not released")
	}
	return reports
}

func TestAHealerReleasesTheBufferBeforeItWrites(t *testing.T) {
	a, released := stripetest.New(t, 8), make(chan struct{})
	record := a.Write(1)
	a.Corrupt(record, 1, 0)
	a.Lose(record, 7)
	a.BeforeFirstWrite(func() {
		select {
		case <-released:
		case <-time.After(time.Second):
			t.Error("a write has begun while the healer holds the read's buffer")
		}
	})
	if reports := heal(t, a, stripeio.Whole(a.Record(record.ID)), released); !slices.Equal(reports, []healReport{{shards: 2}}) {
		t.Errorf("reports: %v", reports)
	}
	a.CheckSound(record.ID)
}

func TestAHealerLeavesAloneWhatItCannotOrNeedNotHeal(t *testing.T) {
	a := stripetest.New(t, 8)
	sound, damaged := a.Write(1), a.Write(2)
	a.Remove(damaged, 0)
	oneCell := stripeio.Request{Record: damaged, Want: make([]stripe.ShardSet, layout.Rows)}
	layout.Mark(oneCell.Want, 0, 1)
	a.Unmount(sound.Shards[3].Disk)
	a.Forbid(func(op stripetest.Op, _ store.ShardName) bool { return op == stripetest.OpWrite })
	for name, request := range map[string]stripeio.Request{"a shard that is only unreachable": stripeio.Whole(sound), "a partial read": oneCell} {
		if reports := heal(t, a, request, make(chan struct{})); len(reports) > 0 {
			t.Errorf("%s: %v", name, reports)
		}
	}
}

func TestAHealerReportsAFailedWriteButNotALostRace(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	a.Remove(record, 0)
	a.BeforeFirstWrite(func() { a.Update(record.ID, func(now *catalog.Stripe) { now.Fence++ }) })
	if reports := heal(t, a, stripeio.Whole(record), make(chan struct{})); len(reports) > 0 {
		t.Errorf("after a lost race: %v", reports)
	}

	a.SetHook(func(_ context.Context, op stripetest.Op, _ store.DiskID, _ store.ShardName) error {
		if op == stripetest.OpWrite {
			return store.ErrFull
		}
		return nil
	})
	reports := heal(t, a, stripeio.Whole(a.Record(record.ID)), make(chan struct{}))
	if len(reports) != 1 || reports[0].shards != 0 || !errors.Is(reports[0].err, store.ErrFull) || !slices.Equal(a.Defects(record.ID), []int{0}) {
		t.Errorf("with full disks: %v, and the defects %v", reports, a.Defects(record.ID))
	}
}
