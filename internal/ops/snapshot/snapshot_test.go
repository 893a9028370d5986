package snapshot_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/dev/archivetest"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/snapshot"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func take(ctx context.Context, s *archivetest.Site) error { return snapshot.Take(ctx, s.Handle) }

// Each call of the snapshot to a store is followed by a move, which in format 1 would discard it.
func TestASnapshotSucceedsAmidMovesAndMissesNothing(t *testing.T) {
	for _, first := range []bool{true, false} {
		t.Run(fmt.Sprint("first=", first), func(t *testing.T) {
			t.Parallel()
			s := archivetest.NewQuick(t, archivetest.Tiny, 4)
			for i := range 5 {
				s.Write(fmt.Sprintf("src/%d/stays", i), 10+i)
			}
			s.Write("src/0/dir/sub/file", 100)
			s.Write("src/0/file", 200)
			s.Put("src")
			if !first {
				s.Expect(nil, take(t.Context(), s))
				s.Rename("/src/1/stays", "/src/1/renamed")
			}
			want, moves := slices.Sorted(maps.Values(s.Contents())), make(chan int, 1)
			moves <- 0
			taker := s.Another(1, func(int, string) error {
				n := <-moves
				if n < 150 { // each move adds to the snapshot's own work
					name := []string{"dir", "file"}[n%2]
					if err := s.TryRename(t.Context(), fmt.Sprintf("/src/%d/%s", n/2%5, name), fmt.Sprintf("/src/%d/%s", (n/2+1)%5, name)); err != nil {
						t.Error(err)
					}
				}
				moves <- n + 1
				return nil
			})
			s.Expect(nil, take(t.Context(), taker))
			s.Expect(nil, taker.Close())
			if did := s.LoseCatalog(rebuild.Options{}, nil); did.Snapshot.IsZero() {
				t.Error("the rebuild found no snapshot")
			}
			if got := slices.Compact(slices.Sorted(maps.Values(s.Contents()))); !slices.Equal(got, want) {
				t.Errorf("after a rebuild there are %d files, and there were %d", len(got), len(want))
			}
		})
	}
}

func TestAChainStaysShortAndGivesTheLatestNames(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	for i := range 200 {
		s.Write(fmt.Sprint("src/", i), 1+i)
	}
	s.Put("src")
	longest := 0
	for i := range 40 {
		if s.Rename(fmt.Sprint("/src/", i), fmt.Sprint("/moved", i)); i%3 == 0 {
			s.Remove(fmt.Sprint("/moved", i))
		}
		s.Collect(gc.Options{EmptyTrash: true})
		found, err := s.Catalog().Lookup(t.Context(), catalog.SystemID, "snapshot")
		s.Expect(nil, err)
		longest = max(longest, 1+len(snapshot.Earlier(found[0].Entry)))
	}
	if longest < 3 || longest > 7 {
		t.Errorf("the longest chain had %d files", longest)
	}
	want := s.Contents()
	s.LoseCatalog(rebuild.Options{}, nil)
	if s.ExpectContents(want); len(s.Trash()) > 0 {
		t.Errorf("destroyed files are back: %v", s.Trash())
	}
}

func TestAnyOneRowOfTheQueuesCanBeLost(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	for i := range 30 {
		s.Write(fmt.Sprint("src/", i), 1+i)
	}
	s.Put("src")
	s.Collect(gc.Options{})
	s.Write("new/unused", 1) // which a stage must have
	s.Write("late", 100)
	s.Put("late")
	s.Rename("/src/0", "/moved")
	want := s.Contents()
	rows := slices.DeleteFunc(s.AllRows(), func(r catalog.Row) bool { return !strings.HasPrefix(r.Partition, "q/") })
	s.AsStage().EachStep(t, func(s *archivetest.Site, step int) bool {
		if step > len(rows) {
			return false
		}
		s.SetRow(rows[step-1], nil)
		s.Expect(nil, take(t.Context(), s))
		s.LoseCatalog(rebuild.Options{}, nil)
		s.ExpectContents(want)
		return true
	})
}
