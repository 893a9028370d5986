package lazyrepair_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/dev/stripetest"
	"nlda/lazyrepair"
)

// spread writes 32 stripes, which a scrub cuts into four units of eight.
func spread(t *testing.T) (a *stripetest.Archive, all []byte) {
	a = stripetest.New(t, 8)
	for n := range byte(32) {
		all = append(all, a.Write(8*n + 1).ID[0])
	}
	return a, all
}

func (s scrub) failed(kind error) (stripes []byte) {
	for _, n := range s.checked {
		if errors.Is(s.findings[n].Err, kind) {
			stripes = append(stripes, n)
		}
	}
	return slices.Sorted(slices.Values(stripes))
}

func TestScrubsShareAPassAndEachLearnsOfALoss(t *testing.T) {
	a, all := spread(t)
	a.Remove(a.Record([16]byte{9}), 0, 1, 2, 3, 4)   // in the first run's unit
	a.Remove(a.Record([16]byte{201}), 0, 1, 2, 3, 4) // in one of the second's

	// The first run holds its first unit until the second has done the three others.
	holding, rest, ended := make(chan struct{}), make(chan struct{}), make(chan scrub)
	go func() {
		ended <- scrub{onReport: func(checked int) {
			if checked == 1 {
				close(holding)
				<-rest
			}
		}}.run(t, a)
	}()
	<-holding
	second := scrub{onReport: func(checked int) {
		if checked == 24 {
			close(rest)
		}
	}}.run(t, a)
	first := <-ended
	if want := append(slices.Clone(all[:8]), 201); first.resumed || !slices.Equal(first.checked, want) {
		t.Errorf("the first run checked %v, want %v", first.checked, want)
	}
	if want := append(slices.Clone(all[8:]), 9); !second.resumed || !slices.Equal(second.checked, want) {
		t.Errorf("the second run checked %v, want %v", second.checked, want)
	}
	for _, run := range []scrub{first, second} {
		if lost := run.failed(fault.Lost); !slices.Equal(lost, []byte{9, 201}) {
			t.Errorf("a run found %v lost", lost)
		}
	}
}

func TestAResumedScrubReportsMoreLossesThanItsCursorCanName(t *testing.T) {
	a := stripetest.New(t, 8)
	var lost []byte
	for n := range byte(24) { // all in the first unit
		a.Remove(a.Write(n+1), 0, 1, 2, 3, 4)
		lost = append(lost, n+1)
	}
	scrub{stopAfter: 20}.run(t, a)
	if got := (scrub{}).run(t, a).failed(fault.Lost); !slices.Equal(got, lost) {
		t.Errorf("lost: %v", got)
	}
}

func TestAResumedScrubLooksBackOnlyIfDisksHaveFailedSince(t *testing.T) {
	a, all := spread(t)
	scrub{stopAfter: 12}.run(t, a)
	a.Lose(a.Record([16]byte{9}), 0, 1, 2, 3, 4) // only a reading of its record would show this
	if got := (scrub{}).run(t, a); !slices.Equal(got.checked, all[12:]) {
		t.Errorf("checked %v", got.checked)
	}

	scrub{stopAfter: 12}.run(t, a)
	a.Unmount("00", "01", "02", "03", "04")
	got := scrub{}.run(t, a)
	if failed := len(got.failed(fault.Unavailable)) + len(got.failed(fault.Lost)); failed != len(all) {
		t.Errorf("with five disks down, %d of %d stripes fail", failed, len(all))
	}
}

func TestAHelperNeitherBeginsNorEndsAPass(t *testing.T) {
	a, _ := spread(t)
	a.Remove(a.Record([16]byte{201}), 0, 1, 2, 3, 4)
	help := func() (checked int) {
		s := lazyrepair.Scrubber{IO: a.IO, Pool: newPool(t), Resumed: func(time.Time) {}, Report: func(lazyrepair.Finding) { checked++ }}
		if err := s.Help(t.Context()); err != nil {
			t.Fatal(err)
		}
		return checked
	}
	before := help()
	scrub{stopAfter: 4}.run(t, a)
	during := help()
	if state, err := a.Catalog.ScrubState(t.Context(), false); before != 0 || during != 28 || state.Finished != 0 || err != nil {
		t.Errorf("a helper checked %d and then %d stripes, and left %+v: %v", before, during, state, err)
	}
	if last := (scrub{}).run(t, a); !slices.Equal(last.checked, []byte{201}) || !errors.Is(last.findings[201].Err, fault.Lost) {
		t.Errorf("the run that ends the pass: %+v", last.findings)
	}
}

func TestAScrubGoesOnInThePassThatReplacesItsOwn(t *testing.T) {
	a, all := spread(t)
	got := scrub{onReport: func(checked int) {
		if checked == 1 {
			scrub{restart: true, stopAfter: 4}.run(t, a)
		}
	}}.run(t, a)
	if want := slices.Concat(all[:8], all[4:]); !slices.Equal(got.checked, want) {
		t.Errorf("checked %v, want %v", got.checked, want)
	}
}
