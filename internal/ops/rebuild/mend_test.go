package rebuild_test

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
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
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/get"
	"nlda/internal/ops/health"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/snapshot"
)

func trashPaths(s *archivetest.Site) (paths []string) {
	for _, item := range s.Trash() {
		paths = append(paths, item.Path)
	}
	return paths
}

func TestAnyOneBadRowStopsLittleAndIsMended(t *testing.T) {
	t.Parallel()
	rich := archivetest.NewRich(t)
	want, trash, rows := rich.Contents(), trashPaths(rich), rich.AllRows()
	st := rich.AsStage()
	for how, spoil := range map[string]func([]byte) []byte{
		"flipped":        func(value []byte) []byte { return archivetest.Flipped(value, len(value)-5) },
		"with a bad key": func(value []byte) []byte { return archivetest.Flipped(value, 2) },
		"overwritten":    func(value []byte) []byte { return treetest.Bytes("noise", len(value)) },
		"gone":           func([]byte) []byte { return nil },
	} {
		t.Run(how, func(t *testing.T) {
			stride := 3
			if how == "flipped" || how == "gone" {
				stride = 1
			}
			st.EveryNthStep(t, stride, func(s *archivetest.Site, step int) bool {
				if step > len(rows) {
					return false
				}
				row := rows[step-1]
				if _, inDir := row.Dir(); how == "gone" && string(row.Key) == "format" || how == "overwritten" && !inDir && row.Partition == "archive" {
					// Without its format row the catalog counts as missing, and an overwritten archive row looks like a missing
					// key.
					return true
				}
				defer func() {
					if t.Failed() {
						t.Logf("%s is %s", row, how)
					}
				}()
				s.SetRow(row, spoil(row.Value))
				s.Restart(0, nil)
				survivesBadRow(s, row, how != "gone", want, trash)
				return true
			})
		})
	}
}

func survivesBadRow(s *archivetest.Site, row catalog.Row, noticed bool, want map[string]string, trash []string) {
	ctx := s.T.Context()
	dir, inDir := row.Dir()
	_, isStripe := row.Stripe()
	// The next write replaces such a row.
	disposable := strings.HasPrefix(row.Partition, "m/") || strings.HasPrefix(row.Partition, "w/") ||
		strings.HasPrefix(row.Partition, pass.Prefix) || row.Partition == "outcomes"
	if _, err := check.Run(ctx, s.Handle, report.Watch{}); err == nil && (noticed && !disposable || inDir || isStripe || row.IsPiece()) {
		s.T.Error("the check finds nothing")
	}
	if s.Status().Stripes == 0 {
		s.T.Error("the status says nothing")
	}
	s.Expect(nil, archivetest.Err(health.LoseDisks(ctx, s.Handle, []string{"4"}, health.LoseOptions{})))
	s.Expect(nil, health.ReturnDisks(ctx, s.Handle, []string{"4"}))
	if err := snapshot.Take(ctx, s.Handle); dir != catalog.SystemID {
		s.Expect(nil, err)
	}
	if _, err := gc.Collect(ctx, s.Handle, gc.Options{Unclaimed: true}); !inDir && !row.IsPiece() && noticed {
		s.Expect(nil, err)
	}

	s.Expect(nil, archivetest.Err(rebuild.Mend(ctx, s.Handle, s.Watch())))
	s.Collect(gc.Options{Unclaimed: true})
	// Nothing is left to show that the file was moved after the snapshot, so the test moves it again.
	if _, err := list.Stat(ctx, s.Handle, "/src/empty"); err == nil && !noticed {
		s.Rename("/src/empty", "/new/empty")
	}
	if s.ExpectContents(want); !slices.Equal(trashPaths(s), trash) {
		s.T.Errorf("the trash has %q, not %q", trashPaths(s), trash)
	}
	s.Rename("/new/sub", "/src/sub")
	s.Expect(nil, s.TryUndelete("/src/old", edit.UndeleteOptions{}))
	if did, err := rebuild.Mend(ctx, s.Handle, report.Watch{}); err != nil || did != (rebuild.MendSummary{}) {
		s.T.Errorf("a second repair did %+v, %v", did, err)
	}
}

func rowOf(s *archivetest.Site, partition string, kind string) catalog.Row {
	rows := s.AllRows()
	i := slices.IndexFunc(rows, func(r catalog.Row) bool {
		return strings.HasPrefix(r.Partition, partition) && bytes.HasPrefix(r.Key, []byte(kind))
	})
	return rows[i]
}

func TestFilesAreReadAndStoredBelowABadHead(t *testing.T) {
	s := archivetest.NewRich(t)
	head := rowOf(s, s.DirPartition("/"), "H")
	s.SetRow(head, archivetest.Flipped(head.Value, 30))
	s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.At("new/sub/large")}, "/src", put.Options{})))
	s.Rename("/src/large", "/src/d/large")
	did, err := s.TryGet(t.Context(), "/", "out", get.Options{})
	if s.Expect(fault.Lost, err); did.Files != 6 || !s.Status().Damaged || s.Status().Files != 6 {
		t.Errorf("a get did %+v, and the status is %+v", did, s.Status())
	}
	// With a damaged row, the catalog cannot know that the name is absent.
	s.Expect(fault.Lost, archivetest.Err(list.Stat(t.Context(), s.Handle, "/absent")))
}

func TestASnapshotOfADamagedCatalogLosesNoName(t *testing.T) {
	s := archivetest.NewRich(t)
	treetest.Must(t, snapshot.Take(t.Context(), s.Handle))
	s.Rename("/src/large", "/large")
	want, row := s.Contents(), rowOf(s, s.DirPartition("/src/d"), "e")
	s.SetRow(row, archivetest.Flipped(row.Value, 30))
	treetest.Must(t, snapshot.Take(t.Context(), s.Handle))
	s.LoseCatalog(rebuild.Options{}, nil)
	s.ExpectContents(want)
	s.ExpectEmptiable()
}

func TestAMoveIsMendedWithBothOfItsRowsGone(t *testing.T) {
	archivetest.NewStage(t).EachStep(t, func(s *archivetest.Site, step int) bool {
		s.Rename("/src/keep/small", "/src/small")
		victim := s.Another(step, archivetest.FailingFrom(step))
		_ = victim.TryRename(t.Context(), "/src/keep", "/kept")
		treetest.Must(t, victim.Close())
		for _, row := range s.AllRows() {
			if bytes.HasPrefix(row.Key, []byte("move")) {
				s.SetRow(row, archivetest.Flipped(row.Value, 30))
			}
		}
		s.Restart(0, nil)
		s.Expect(fault.Lost, archivetest.EmptyTrash(t.Context(), s))
		s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
		s.Expect(nil, archivetest.EmptyTrash(t.Context(), s))
		s.Rename("/src/small", "/small")
		if got := s.Contents(); len(got) != 2 || len(got["/kept/large"]+got["/src/keep/large"]) != 50_000 {
			t.Errorf("the archive has %q", slices.Collect(maps.Keys(got)))
		}
		return victim.Machine.Steps() > step
	})
}

func TestARepairCrashedAtManySteps(t *testing.T) {
	s := archivetest.NewRich(t)
	want := s.Contents()
	for _, row := range []catalog.Row{rowOf(s, s.DirPartition("/new/sub"), "e"), rowOf(s, "s/", ""), rowOf(s, "f/", ""), rowOf(s, s.DirPartition("/src"), "H")} {
		s.SetRow(row, archivetest.Flipped(row.Value, 30))
	}
	s.AsStage().EveryNthStep(t, 7, func(s *archivetest.Site, step int) bool {
		victim := s.Another(step, archivetest.FailingFrom(step))
		_, _ = rebuild.Mend(t.Context(), victim.Handle, report.Watch{})
		treetest.Must(t, victim.Close())
		_ = archivetest.EmptyTrash(t.Context(), s) // gc may refuse, but must do no harm
		s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
		s.ExpectContents(want)
		return victim.Machine.Steps() > step
	})
}

func TestAMergeThatIsRunAgainLeavesNoFileWithoutAPath(t *testing.T) {
	s := archivetest.New(t, archivetest.Tiny, 4)
	s.BackUp("backup")
	for _, name := range []string{"a/1", "a/b/2", "a/b/c/3", "d/4", "d/e/5"} {
		s.Write("new/"+name, 100)
	}
	s.Put("new")
	want := s.Contents()
	s.RestoreBackup("backup")
	s.AsStage().EachStep(t, func(s *archivetest.Site, step int) bool {
		var writes atomic.Int64
		failing := func(_ int, op string) error {
			if op == "apply" {
				writes.Add(1)
			}
			return archivetest.FailingFrom(step)(int(writes.Load()), op)
		}
		treetest.Must(t, s.Close())
		_, _ = rebuild.CatalogOn(t.Context(), s.FaultyBackends(step, failing), rebuild.Options{Merge: true})
		s.Restart(0, nil)
		s.Merge()
		s.ExpectContents(want)
		return writes.Load() >= int64(step)
	})
}

func TestADirectoryWithoutAnyTraceOfItsNameIsShelved(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/a/d"))
	made := s.Records()[0]
	data := s.Write("f", 100)
	s.Put("f")
	s.Rename("/f", "/a/d/f")
	for _, kind := range []string{"d", "e"} {
		row := rowOf(s, s.DirPartition("/a"), kind)
		s.SetRow(row, archivetest.Flipped(row.Value, 30))
	}
	treetest.Must(t, errors.Join(os.Remove(s.ShardPath(made, 0)), os.Remove(s.ShardPath(made, 1))))
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
	if got, err := s.Cat("/lost+found.*/f"); err != nil || !bytes.Equal(got, data) {
		t.Errorf("it has %d bytes, %v; the repair said %v", len(got), err, s.Events)
	}
}

func TestARepairTakesNoFileFromAnotherDirectory(t *testing.T) {
	for _, spoiled := range [][]string{{"/src/A/out"}, {"/src/B/out"}, {"/src/A/out", "/src/B/out", "/src/C/out"}} {
		for _, snapshotted := range []bool{false, true} {
			s := archivetest.NewQuick(t, archivetest.Tiny, 4)
			for i, dir := range []string{"A", "B", "C"} {
				s.Write("src/"+dir+"/out", 10+i)
			}
			treetest.Must(t, os.Link(s.At("src/B/out"), s.At("src/B/other")))
			if s.Put("src"); snapshotted {
				treetest.Must(t, snapshot.Take(t.Context(), s.Handle))
			}
			want := s.Contents()
			for _, at := range spoiled {
				s.SpoilEntry(at)
			}
			s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
			if s.ExpectContents(want); len(s.Trash()) != 0 {
				t.Errorf("the trash has %+v", s.Trash())
			}
		}
	}
}

func TestARepairSaysWhereAFileGoesWhoseNameIsLost(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	data := s.Write("tmp/f", 100)
	s.Write("links/a", 5)
	treetest.Must(t, os.Link(s.At("links/a"), s.At("links/b")))
	s.Put("tmp")
	s.Put("links")
	treetest.Must(t, snapshot.Take(t.Context(), s.Handle))
	s.Rename("/tmp/f", "/k/final")
	s.Remove("/tmp")
	s.SpoilEntry("/k/final")
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
	if got, err := s.Cat("/lost+found.*/1.f"); err != nil || !bytes.Equal(got, data) || !slices.Contains(s.Saw(report.EventWarning), "1.f") {
		t.Errorf("it has %d bytes, %v; the repair said %v", len(got), err, s.Events)
	}

	s.Rename("/links/b", "/links/c")
	s.SpoilEntry("/links/c")
	if s.Expect(fault.Lost, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch()))); !slices.Equal(s.Saw(report.EventFailed), []string{"links"}) {
		t.Errorf("the repair said %v", s.Events)
	}
	s.Contents()
}

// Release 1 writes no spares.
func TestAStaleSpareOfTheLastMoveIsNotUsed(t *testing.T) {
	s := archivetest.NewRich(t)
	stale := rowOf(s, "archive", "move~")
	s.Rename("/src/large", "/new/large")
	want, row := s.Contents(), rowOf(s, "archive", "move")
	s.SetRow(stale, stale.Value)
	s.SetRow(row, archivetest.Flipped(row.Value, 30))
	s.Expect(fault.Lost, s.TryRename(t.Context(), "/src/d/replaced", "/new/replaced"))
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
	s.Rename("/src/d/replaced", "/new/replaced")
	s.Rename("/new/replaced", "/src/d/replaced")
	s.ExpectContents(want)
}

// A mend that had only noted missing rows would end without a trace, and could enter files behind the walk of a gc.
func TestAWalkForReferencesCannotBeginDuringAMend(t *testing.T) {
	s := archivetest.NewRich(t)
	s.Expect(nil, archivetest.Err(s.Catalog().WatchRepairs(t.Context())))
	s.Expect(nil, s.Catalog().NotePending(t.Context(), catalog.Row{Partition: s.DirPartition("/src")}))
	s.Expect(fault.Lost, archivetest.Err(s.Catalog().WatchRepairs(t.Context())))
}

func TestAMendDoesNotReopenADestroyedDirectory(t *testing.T) {
	s := archivetest.NewRich(t)
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/stays", "/goes"))
	heads := []catalog.Row{rowOf(s, s.DirPartition("/stays"), "H"), rowOf(s, s.DirPartition("/goes"), "H")}
	s.Expect(nil, archivetest.Err(edit.Remove(t.Context(), s.Handle, []string{"/goes"}, edit.RemoveOptions{Recursive: true})))
	s.Expect(nil, archivetest.EmptyTrash(t.Context(), s))
	for _, head := range heads {
		s.SetRow(head, archivetest.Flipped(head.Value, 30))
	}
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
	s.Expect(nil, archivetest.Err(check.Run(t.Context(), s.Handle, report.Watch{})))
	s.Rename("/new/sub", "/stays/sub")
	if slices.ContainsFunc(s.AllRows(), func(r catalog.Row) bool { return r.Partition == heads[1].Partition }) {
		t.Error("the destroyed directory has a head again")
	}
}

func TestAMergePutsNoDirectoryInTheTrashForOneThatWasNeverEntered(t *testing.T) {
	s := archivetest.New(t, archivetest.Tiny, 4)
	s.Write("new/kept", 100)
	s.Put("new")
	want := s.Contents()
	s.BackUp("backup")
	s.Rename("/new", "/old")
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/new"))
	head := rowOf(s, s.DirPartition("/new"), "H")
	s.RestoreBackup("backup")
	s.SetRow(head, head.Value) // as a put leaves it that fails before it has entered its directory
	s.Merge()
	s.ExpectContents(want)
}

func TestACheckAsksForAStoppedMendToBeRunAgain(t *testing.T) {
	s := archivetest.NewRich(t)
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/last"))
	dir, err := s.Tree().Resolve(t.Context(), "/last")
	treetest.Must(t, err)
	treetest.Must(t, s.Catalog().Edit(t.Context(), &catalog.Edit{Item: catalog.Item{Dir: catalog.RootID, Entry: dir.Entry}, To: catalog.Destroy}))
	treetest.Must(t, s.Catalog().SetAside(t.Context(), rowOf(s, "s/", string(dir.Entry.Origin[:]))))
	if _, err := check.Run(t.Context(), s.Handle, report.Watch{}); err == nil || !strings.Contains(err.Error(), "check --repair") {
		t.Errorf("the check says: %v", err)
	}
}

func TestAKilledMoveLeavesOneEntryWhicheverHeadRots(t *testing.T) {
	for name, c := range map[string]struct{ from, to, rots string }{
		"within the root":      {"/src", "/renamed", "/"},
		"the destination":      {"/src/keep", "/kept", "/"},
		"a directory's source": {"/src/keep", "/kept", "/src"},
		"a file's source":      {"/fresh", "/src/fresh", "/"},
	} {
		t.Run(name, func(t *testing.T) {
			archivetest.NewStage(t).EachStep(t, func(s *archivetest.Site, step int) bool { return killMove(s, step, c.from, c.to, c.rots) })
		})
	}
}

// killMove kills a move at a step, damages a directory's head, and mends that. It reports whether the move had more steps.
func killMove(s *archivetest.Site, step int, from, to, rots string) bool {
	ctx := s.T.Context()
	s.Write("fresh", 100)
	s.Put("fresh") // which no snapshot has
	want, partition := slices.Sorted(maps.Values(s.Contents())), s.DirPartition(rots)
	victim := s.Another(step, archivetest.FailingFrom(step))
	_ = victim.TryRename(ctx, from, to)
	s.Expect(nil, victim.Close())
	head := rowOf(s, partition, "H")
	s.SetRow(head, archivetest.Flipped(head.Value, 30))
	s.Restart(0, nil)
	for _, record := range s.Records() { // as if the put had not ended, so that its records do not show what it has committed
		if release, err := s.Catalog().TakeLease(ctx, record.Writer, time.Hour); err == nil && release != nil {
			defer release()
		}
	}
	s.Expect(nil, archivetest.Err(rebuild.Mend(ctx, s.Handle, s.Watch())))
	if got := s.Contents(); !slices.Equal(slices.Sorted(maps.Values(got)), want) {
		s.T.Errorf("the archive has %q", slices.Collect(maps.Keys(got)))
	}
	return victim.Machine.Steps() > step
}

func TestADirectoryWhoseRowInTheTrashIsMissingGetsOneParent(t *testing.T) {
	s := archivetest.New(t, archivetest.Tiny, 4)
	s.Write("a/file", 100)
	s.Put("a")
	treetest.Must(t, snapshot.Take(t.Context(), s.Handle))
	s.Remove("/a")
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/a"))
	s.SetRow(rowOf(s, s.DirPartition("/"), "t"), nil)
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
	if s.ExpectContents(map[string]string{}); !slices.Equal(trashPaths(s), []string{"/a"}) {
		t.Errorf("the trash has %q", trashPaths(s))
	}
}

func TestAnEmptyDirectoryKeepsItsHeadWhileItsParentHasNoName(t *testing.T) {
	s := archivetest.New(t, archivetest.Tiny, 4)
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/parent/empty"))
	root := s.DirPartition("/")
	for _, row := range []catalog.Row{rowOf(s, s.DirPartition("/parent/empty"), "H"), rowOf(s, root, "d"), rowOf(s, root, "e")} {
		s.SetRow(row, archivetest.Flipped(row.Value, 30))
	}
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
	s.Expect(nil, archivetest.Err(check.Run(t.Context(), s.Handle, report.Watch{})))
	s.Expect(nil, archivetest.Err(list.Stat(t.Context(), s.Handle, "/parent/empty")))
}

func TestADirectoryWhoseNameWasLostAndUsedAgainStaysInTheTree(t *testing.T) {
	s := archivetest.New(t, archivetest.Tiny, 4)
	data := s.Write("a/file", 100)
	s.Put("a")
	treetest.Must(t, snapshot.Take(t.Context(), s.Handle))
	s.Rename("/a", "/b")
	root := s.DirPartition("/")
	rows := []catalog.Row{rowOf(s, root, "d"), rowOf(s, root, "e")}
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/a"))
	for _, row := range rows {
		s.SetRow(row, nil)
	}
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
	if got, err := s.Cat("/lost+found.*/*a/file"); err != nil || !bytes.Equal(got, data) {
		t.Errorf("it has %d bytes, %v; the trash has %q", len(got), err, trashPaths(s))
	}
}
