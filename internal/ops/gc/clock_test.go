package gc_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/quota"
	"nlda/internal/core/tree"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
)

// turnBack makes it seem that the clock has jumped ahead by the given time since the last thing that was done to the archive.
func turnBack(s *archivetest.Site, by time.Duration, otherHost bool) {
	ctx := s.T.Context()
	treetest.Must(s.T, tree.WalkPlaces(ctx, s.Catalog().Contents, tree.RootPlace(), func(p tree.Place) error {
		return s.Catalog().Edit(ctx, &catalog.Edit{Item: p.Item, To: func(now *catalog.Entry) *catalog.Entry {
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
	state, err := s.Catalog().State(ctx)
	treetest.Must(s.T, err)
	if state.Clock.Last.Wall -= int64(by / time.Second); otherHost {
		state.Clock.Last.Boot = "another"
	}
	_, _, err = state.Advance(ctx, state.Next(), state.Clock)
	treetest.Must(s.T, err)
}

func TestAClockThatJumpsAheadDestroysNothingUnasked(t *testing.T) {
	for _, otherHost := range []bool{false, true} {
		s := archivetest.NewChangeable(t)
		s.Expect(nil, archivetest.Err(edit.SetTerms(t.Context(), s.Handle, "/src/d", func(t *quota.Terms) { t.Ends = time.Now().AddDate(0, 0, 30) })))
		turnBack(s, 400*24*time.Hour, otherHost)
		if otherHost { // a command other than gc may be the first to see the new time
			s.Put("new")
		}
		for range 10 {
			if did := s.Collect(gc.Options{}); did.Destroyed+did.Ended != 0 || !strings.Contains(fmt.Sprint(s.Events), "--trust-clock") {
				t.Fatalf("gc did %+v, and said %v", did, s.Events)
			}
		}
		if did := s.Collect(gc.Options{TrustClock: true}); did.Destroyed != 1 || did.Ended != 1 {
			t.Errorf("told to, gc did %+v", did)
		}
	}
}
