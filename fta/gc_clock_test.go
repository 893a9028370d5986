package fta

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
)

// turnBack makes it seem that the clock has jumped ahead by some time since all that has been done so far.
func (s *site) turnBack(by time.Duration, otherHost bool) {
	ctx := s.t.Context()
	must(s.t, walkPlaces(ctx, s.catalog.Contents, rootPlace(), func(p place) error {
		return s.catalog.Edit(ctx, &catalog.Edit{Item: p.Item, To: func(now *catalog.Entry) *catalog.Entry {
			next := *now
			if next.Trashed != 0 {
				next.Trashed -= int64(by)
			}
			if next.Terms.Ends != 0 {
				next.Terms.Ends -= int64(by / time.Second)
			}
			return &next
		}})
	}))
	state, err := s.catalog.State(ctx)
	must(s.t, err)
	if state.Clock.Last.Wall -= int64(by / time.Second); otherHost {
		state.Clock.Last.Boot = "another"
	}
	_, _, err = state.Advance(ctx, state.Next(), state.Clock)
	must(s.t, err)
}

func TestAClockThatJumpsAheadDestroysNothingUnasked(t *testing.T) {
	for _, otherHost := range []bool{false, true} {
		s := changeableSite(t)
		s.expect(nil, failure(s.SetTerms(t.Context(), "/src/d", func(t *Terms) { t.Ends = time.Now().AddDate(0, 0, 30) })))
		s.turnBack(400*24*time.Hour, otherHost)
		if otherHost { // it need not be gc that first meets the new time
			s.put("new")
		}
		for range 10 {
			if did := s.collect(CollectOptions{}); did.Destroyed+did.Ended != 0 || !strings.Contains(fmt.Sprint(s.events), "--trust-clock") {
				t.Fatalf("gc did %+v, and said %v", did, s.events)
			}
		}
		if did := s.collect(CollectOptions{TrustClock: true}); did.Destroyed != 1 || did.Ended != 1 {
			t.Errorf("told to, gc did %+v", did)
		}
	}
}

func TestADrainThatLeavesTooFewDisksSaysSoFirst(t *testing.T) {
	s := changeableSite(t)
	for disk, warnings := range []int{0, 0, 1} {
		said := 0
		opts := DrainOptions{RepairOptions: RepairOptions{Watch: report.Watch{OnEvent: func(e report.Event) {
			if said++; s.status().Disks[disk].Draining || !strings.Contains(e.Err.Error(), "too few disks") {
				t.Errorf("it says %v, with the disks %+v", e.Err, s.status().Disks)
			}
		}}}}
		if s.expect(nil, failure(s.DrainDisks(t.Context(), []string{fmt.Sprint(disk)}, opts))); said != warnings {
			t.Errorf("draining disk %d gives %d warnings", disk, said)
		}
	}
}
