package check_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/catalog/pass"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/check"
	"nlda/internal/ops/rebuild"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

// newLarge returns an archive that counts as large, with 12 files in 4 directories. One of those is in the trash.
func newLarge(t *testing.T) *archivetest.Site {
	s := archivetest.NewQuick(t, archivetest.Tiny, 6)
	for i := range 12 {
		s.Write(fmt.Sprintf("src/secret%d/f%d", i%3, i), 10_000*i)
	}
	s.Put("src")
	s.Remove("/src/secret2")
	s.NextSmallArchive = 2
	s.Restart(0, nil)
	return s
}

// outcome is what a user sees of a check.
type outcome struct {
	check.Summary
	kind           fault.Kind
	outdated, mend bool
	failed         string
}

func run(s *archivetest.Site) outcome {
	found, err := check.Run(s.T.Context(), s.Handle, s.Watch())
	return outcome{
		found, fault.KindOf(err), errors.Is(err, revision.ErrOutdated), err != nil && strings.Contains(err.Error(), "check --repair"),
		strings.Join(slices.Sorted(slices.Values(s.Saw(report.EventFailed))), " "),
	}
}

func runAlone(s *archivetest.Site) outcome {
	alone := (&archivetest.Site{T: s.T, Dir: s.Dir}).Another(0, nil)
	defer alone.Close()
	return run(alone)
}

func passes(s *archivetest.Site) pass.State {
	state, err := s.Catalog().Passes().State(s.T.Context(), catalog.CheckPass)
	treetest.Must(s.T, err)
	return state
}

// stopAfter runs a check in another process, and stops it once so many units are done.
func stopAfter(s *archivetest.Site, units int) {
	s.T.Helper()
	ctx, stop := context.WithCancel(s.T.Context())
	defer stop()
	b := s.FaultyBackends(0, nil)
	b.Table = spyTable{b.Table, func(batch store.Batch) error {
		if batch.Partition == pass.Prefix+catalog.CheckPass && unitsDone(s) >= units {
			stop()
		}
		return nil
	}}
	other := &archivetest.Site{T: s.T, Dir: s.Dir}
	other.OpenOn(b)
	defer other.Close()
	if _, err := check.Run(ctx, other.Handle, report.Watch{}); err == nil || passes(s).Unfinished.Number == 0 {
		s.T.Fatalf("the check was not stopped: %v", err)
	}
}

// unitsDone counts the rows of units that are long enough to hold a sealed result.
func unitsDone(s *archivetest.Site) (n int) {
	for row, err := range store.Rows(s.T.Context(), s.Table, pass.Prefix+catalog.CheckPass, nil, []byte("2")) {
		if err == nil && len(row.Key) == len("0/00000") && len(row.Value) > 80 {
			n++
		}
	}
	return n
}

// spyTable calls before ahead of each write.
type spyTable struct {
	store.Table
	before func(store.Batch) error
}

func (t spyTable) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	for _, batch := range batches {
		if err := t.before(batch); err != nil {
			return nil, err
		}
	}
	return t.Table.Apply(ctx, batches...)
}

const allUnits = 2 + 1 + 16

func rowsIn(s *archivetest.Site, prefix string) []catalog.Row {
	return slices.DeleteFunc(s.AllRows(), func(r catalog.Row) bool { return !strings.HasPrefix(r.Partition, prefix) })
}

func stripeRow(s *archivetest.Site) catalog.Row {
	rows := rowsIn(s, "s/")
	return rows[slices.IndexFunc(rows, func(r catalog.Row) bool { return len(r.Key) == 16 })]
}

func dropRows(s *archivetest.Site, prefix string) {
	for _, row := range rowsIn(s, prefix) {
		s.SetRow(row, nil)
	}
}

func flip(s *archivetest.Site, row catalog.Row) { s.SetRow(row, archivetest.Flipped(row.Value, 30)) }

var harms = map[string]func(*archivetest.Site){
	"an old census": func(s *archivetest.Site) {
		old := rowsIn(s, "census")
		s.Write("new", 100)
		s.Put("new")
		s.Status()
		dropRows(s, "census")
		for _, row := range old {
			s.SetRow(row, row.Value)
		}
	},
	"nothing":         func(*archivetest.Site) {},
	"a missing shard": func(s *archivetest.Site) { s.Harm("missing", s.Records()[0], 0, 1) },
	"lost stripes": func(s *archivetest.Site) {
		for _, record := range s.Records() {
			s.Harm("missing", record, 0, 1, 0)
		}
	},
	"an entry":            func(s *archivetest.Site) { s.SpoilEntry("/src/secret1/f4") },
	"a stripe record":     func(s *archivetest.Site) { flip(s, stripeRow(s)) },
	"no stripe record":    func(s *archivetest.Site) { s.SetRow(stripeRow(s), nil) },
	"no directory":        func(s *archivetest.Site) { dropRows(s, s.DirPartition("/src/secret1")) },
	"no system directory": func(s *archivetest.Site) { dropRows(s, "d/"+catalog.SystemID.String()) },
	"a piece":             func(s *archivetest.Site) { flip(s, rowsIn(s, "f/")[0]) },
	"a spare": func(s *archivetest.Site) {
		s.SetRow(catalog.Row{Partition: "archive", Key: []byte("keys~")}, []byte("damaged"))
	},
	"back-references": func(s *archivetest.Site) { flip(s, rowsIn(s, "r/")[0]) },
	"no totals":       func(s *archivetest.Site) { dropRows(s, "t/") },
	"files that it lacks": func(s *archivetest.Site) {
		u, err := s.Packer().Begin(s.T.Context(), 1000)
		treetest.Must(s.T, err)
		defer u.Release()
		var trailer catalog.Trailer
		trailer.Add(catalog.Recovery{Dir: "/", Entry: s.User().NewEntry(catalog.Root(), "f", 0o100644)})
		treetest.Must(s.T, u.Finish(&trailer))
		treetest.Must(s.T, u.Write(s.T.Context(), catalog.ID{}, func(error) {}))
		record, err := s.Catalog().UpdateStripe(s.T.Context(), u.ID(), func(r *catalog.Stripe) bool { r.State = catalog.Dead; return true })
		treetest.Must(s.T, err)
		treetest.Must(s.T, s.Catalog().AbandonStripe(s.T.Context(), record))
	},
}

func TestASharedCheckFindsWhatALoneOneDoes(t *testing.T) {
	for name := range harms {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			compareAfter(t, name)
		})
	}
}

func TestASharedCheckFindsWhatItsUnitsCouldNotName(t *testing.T) {
	check.NameNothing(t)
	compareAfter(t, "lost stripes")
	compareAfter(t, "files that it lacks")
}

// compareAfter harms an archive, and compares a check that another process has all but finished with one that works alone.
func compareAfter(t *testing.T, name string) {
	s := newLarge(t)
	harms[name](s)
	stopAfter(s, allUnits)
	got, want := run(s), runAlone(s)
	if got.Resumed.IsZero() || passes(s).Unfinished.Number != 0 {
		t.Errorf("the pass was not resumed and ended: %+v", got)
	}
	if (want.kind == 0) != (name == "nothing" || name == "a missing shard") {
		t.Errorf("the harm gives %+v", want)
	}
	if got.Resumed = (time.Time{}); want.kind != 0 { // a walk does not get past damage
		got.GarbageBytes = want.GarbageBytes
	}
	if got != want {
		t.Errorf("got  %+v\nwant %+v\n%v", got, want, s.Events)
	}
}

func TestAProblemThatHasGoneIsNotReported(t *testing.T) {
	t.Parallel()
	s := newLarge(t)
	rows := rowsIn(s, s.DirPartition("/src/secret1"))
	row := rows[slices.IndexFunc(rows, catalog.Row.IsEntry)]
	flip(s, row)
	stopAfter(s, allUnits)
	s.SetRow(row, row.Value)
	if got := run(s); got.kind != 0 || got.Resumed.IsZero() {
		t.Errorf("got %+v", got)
	}
}

func TestAResumedCheckListsTheDisksThatHaveReturned(t *testing.T) {
	t.Parallel()
	s := newLarge(t)
	for _, record := range s.Records() {
		for i := range record.Shards {
			treetest.Must(t, os.Remove(s.ShardPath(record, i)))
		}
	}
	treetest.Must(t, os.Rename(s.At("archive/disks"), s.At("away")))
	stopAfter(s, 2)
	treetest.Must(t, os.Rename(s.At("away"), s.At("archive/disks")))
	s.Restart(0, nil)
	if got := run(s); got.kind != fault.KindOf(fault.Lost) || got.UnlistedDisks != 0 || got.failed == "" {
		t.Errorf("the check found %+v", got)
	}
}

func TestARestartOrAMendBeginsANewCheck(t *testing.T) {
	t.Parallel()
	s := newLarge(t)
	stopAfter(s, allUnits)
	s.SpoilEntry("/src/secret1/f4")
	found, err := check.Restart(t.Context(), s.Handle, s.Watch())
	if s.Expect(fault.Lost, err); !found.Resumed.IsZero() {
		t.Errorf("a restart gives %+v", found)
	}
	for range 2 { // the second mend changes nothing
		s.Expect(nil, s.Catalog().Passes().Forget(t.Context(), catalog.CheckPass))
		stopAfter(s, 5)
		s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, report.Watch{})))
		if got := run(s); got.kind != 0 || !got.Resumed.IsZero() || got.Files != 12 {
			t.Errorf("after a mend: %+v", got)
		}
	}
}

func TestAStoppedCheckRepeatsLittle(t *testing.T) {
	t.Parallel()
	s := newLarge(t)
	stopAfter(s, allUnits-1)
	var steps atomic.Int64
	s.Restart(0, func(int, string) error { steps.Add(1); return nil })
	resumed := run(s)
	rest := steps.Swap(0)
	whole := run(s)
	if resumed.Resumed = (time.Time{}); resumed != whole || whole.Files != 12 || 3*rest > steps.Load() {
		t.Errorf("the rest took %d steps and gave %+v; the whole took %d and gave %+v", rest, resumed, steps.Load(), whole)
	}
}

func TestChecksThatRunAtOnceEachAnswerForTheWhole(t *testing.T) {
	t.Parallel()
	s := newLarge(t)
	s.SpoilEntry("/src/secret1/f4")
	stopAfter(s, 1)
	want := runAlone(s)
	var all sync.WaitGroup
	for seed := range 3 {
		other := s.Another(seed, nil)
		all.Go(func() {
			defer other.Close()
			if got := run(other); got.kind != want.kind || got.failed != want.failed || got.Files != want.Files {
				t.Errorf("got %+v, want %+v", got, want)
			}
		})
	}
	all.Wait()
}

func TestACheckIsNotSharedIfItCannotOrNeedNotBe(t *testing.T) {
	t.Parallel()
	s := newLarge(t)
	want := runAlone(s)
	b := s.FaultyBackends(0, nil)
	b.Table = spyTable{b.Table, func(store.Batch) error { return store.ErrFull }}
	full := &archivetest.Site{T: t, Dir: s.Dir}
	full.OpenOn(b)
	defer full.Close()
	if got := run(full); got != want {
		t.Errorf("a catalog that cannot be written gives %+v, not %+v", got, want)
	}
	s.Expect(nil, archivetest.Err(s.Catalog().Index().Distrust(t.Context())))
	if got := run(s); got != want || len(rowsIn(s, pass.Prefix+catalog.CheckPass)) > 0 {
		t.Errorf("without an index: %+v, not %+v, or a pass was begun", got, want)
	}
}

func TestAResultCountsOnlyForItsOwnUnit(t *testing.T) {
	t.Parallel()
	s := newLarge(t)
	s.SpoilEntry("/src/secret1/f4")
	stopAfter(s, allUnits)
	rows := rowsIn(s, pass.Prefix+catalog.CheckPass)[:allUnits]
	for _, row := range rows {
		s.SetRow(row, rows[2].Value) // that of the census, which has found nothing
	}
	if got := run(s); got.kind != fault.KindOf(fault.Lost) || got.Resumed.IsZero() {
		t.Errorf("got %+v", got)
	}
}
