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
	"nlda/internal/store"
	"nlda/lazyrepair"
)

// scrub is one run of a scrubber. It is cancelled when it has reported stopAfter stripes, unless that is zero.
type scrub struct {
	deep, restart bool
	stopAfter     int
	onReport      func(checked int)

	resumed  bool
	checked  []byte
	findings map[byte]lazyrepair.Finding
}

func (s scrub) run(t *testing.T, a *stripetest.Archive) scrub {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	s.findings = map[byte]lazyrepair.Finding{}
	scrubber := lazyrepair.Scrubber{
		IO: a.IO, Pool: newPool(t), Deep: s.deep, Restart: s.restart,
		Resumed: func(time.Time) { s.resumed = true },
		Report: func(f lazyrepair.Finding) {
			s.checked, s.findings[f.Stripe[0]] = append(s.checked, f.Stripe[0]), f
			if s.onReport != nil {
				s.onReport(len(s.checked))
			}
			if len(s.checked) == s.stopAfter {
				cancel()
			}
		},
	}
	if err := scrubber.Run(ctx); !errors.Is(err, ctx.Err()) {
		t.Errorf("the scrub gave %v, want %v", err, ctx.Err())
	}
	return s
}

func TestAScrubRecordsDefectsAndOnlyADeepOneFetchesShards(t *testing.T) {
	a := stripetest.New(t, 8)
	a.Write(1)
	record := a.Write(2)
	a.Remove(record, 0)
	a.Corrupt(record, 6, 1)
	a.Forge(record, 7, 0)

	a.Forbid(func(op stripetest.Op, _ store.ShardName) bool { return op != stripetest.OpChecksums })
	found := scrub{}.run(t, a).findings
	if sound, damaged := found[1], found[2]; len(sound.Problems) > 0 || sound.Bytes != 8*shardSize || len(damaged.Problems) != 2 || damaged.Err != nil {
		t.Errorf("%+v", found)
	}
	if got := a.Defects(record.ID); !slices.Equal(got, []int{0, 6}) {
		t.Errorf("defects after a scrub: %v", got)
	}

	a.Forbid(func(op stripetest.Op, _ store.ShardName) bool { return op == stripetest.OpWrite })
	scrub{deep: true}.run(t, a)
	if got := a.Defects(record.ID); !slices.Equal(got, []int{0, 6, 7}) {
		t.Errorf("defects after a deep scrub: %v", got)
	}
}

func TestAScrubFetchesAStripeWhenChecksumsCannotTell(t *testing.T) {
	a := stripetest.New(t, 8)
	readable, lost, recovered := a.Write(1), a.Write(2), a.Write(3)
	for index := range 5 {
		a.Corrupt(readable, index, index%2)
		a.Corrupt(lost, index, 0)
	}
	a.Update(recovered.ID, func(now *catalog.Stripe) { now.Shards[2].Defective = true })
	found := scrub{}.run(t, a).findings
	if found[1].Err != nil || !errors.Is(found[2].Err, fault.Lost) || len(a.Defects(recovered.ID)) > 0 {
		t.Errorf("%+v; the defects of the sound stripe: %v", found, a.Defects(recovered.ID))
	}

	a.Unmount(stripetest.DisksOf(recovered, 0, 1, 2, 3, 4)...)
	if f := (scrub{}).run(t, a).findings[3]; fault.KindOf(f.Err) != fault.KindOf(fault.Unavailable) || len(a.Defects(recovered.ID)) > 0 {
		t.Errorf("with five disks down: %+v", f)
	}
}

func TestAScrubResumesWhereItStopped(t *testing.T) {
	a, all := stripetest.New(t, 8), []byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10}
	for _, n := range all {
		if record := a.Write(n); n == 2 {
			a.Remove(record, 0, 1, 2, 3, 4)
		}
	}
	for i, step := range []struct {
		scrub   scrub
		resumed bool
		checked []byte
	}{
		{scrub{stopAfter: 4}, false, all[:4]},
		{scrub{deep: true}, false, all},               // deep passes have a position of their own
		{scrub{}, true, []byte{5, 6, 7, 8, 9, 10, 2}}, // the unreadable stripe is reported again
		{scrub{stopAfter: 8}, false, all[:8]},
		{scrub{restart: true}, false, all},
	} {
		if got := step.scrub.run(t, a); got.resumed != step.resumed || !slices.Equal(got.checked, step.checked) {
			t.Errorf("run %d: resumed: %v, checked %v, want %v and %v", i, got.resumed, got.checked, step.resumed, step.checked)
		}
	}
	if state, err := a.Catalog.ScrubState(t.Context(), false); err != nil || state.Began != 0 || state.Finished == 0 {
		t.Errorf("the state after a whole pass: %+v, %v", state, err)
	}
}
