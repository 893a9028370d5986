package fta

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
)

// richSite has rows of every kind that names or data depend on, some from before its snapshot and some from after.
func richSite(t *testing.T) *site {
	s := quickSite(t, tiny, 5)
	for name, size := range map[string]int{"src/large": 110_000, "src/d/small": 300, "src/d/replaced": 10, "src/old/junk": 20, "src/empty": 0} {
		s.write(name, size)
	}
	must(t, os.Link(s.at("src/d/small"), s.at("src/link")))
	s.put("src")
	s.remove("/src/old")
	must(t, s.Snapshot(t.Context()))

	s.write("src/d/replaced", 11)
	s.write("new/sub/large", 60_000)
	s.write("new/sub/removed", 5)
	s.expect(nil, failure(s.Put(t.Context(), []string{s.at("src/d/replaced")}, "/src/d", PutOptions{})))
	s.put("new")
	s.remove("/new/sub/removed")
	s.rename("/src/empty", "/new/empty")
	s.expect(nil, failure(s.Chmod(t.Context(), "775", []string{"/"}, ChangeOptions{})))
	s.expect(nil, failure(s.Scrub(t.Context(), ScrubOptions{})))
	return s
}

func (s *site) allRows() (all []catalog.Row) {
	for partition, err := range s.table.Partitions(s.t.Context(), "") {
		must(s.t, err)
		for row, err := range store.Rows(s.t.Context(), s.table, partition, nil, nil) {
			must(s.t, err)
			all = append(all, catalog.Row{Partition: partition, Key: row.Key, Value: row.Value})
		}
	}
	return all
}

func (s *site) setRow(row catalog.Row, value []byte) {
	s.expect(nil, failure(s.table.Apply(s.t.Context(), store.Batch{Partition: row.Partition, Set: []store.Row{{Key: row.Key, Value: value}}})))
}

func flipped(value []byte, at int) []byte {
	value = slices.Clone(value)
	value[at] ^= 1
	return value
}

func (s *site) trashPaths() (paths []string) {
	for _, item := range s.trash() {
		paths = append(paths, item.Path)
	}
	return paths
}

func TestAnyOneBadRowStopsLittleAndIsMended(t *testing.T) {
	t.Parallel()
	rich := richSite(t)
	want, trash, rows := rich.contents(), rich.trashPaths(), rich.allRows()
	st := rich.stage()
	for how, spoil := range map[string]func([]byte) []byte{
		"flipped":        func(value []byte) []byte { return flipped(value, len(value)-5) },
		"with a bad key": func(value []byte) []byte { return flipped(value, 2) },
		"overwritten":    func(value []byte) []byte { return treetest.Bytes("noise", len(value)) },
		"gone":           func([]byte) []byte { return nil },
	} {
		t.Run(how, func(t *testing.T) {
			stride := 3
			if how == "flipped" || how == "gone" {
				stride = 1
			}
			st.everyNthStep(t, stride, func(s *site, step int) bool {
				if step > len(rows) {
					return false
				}
				row := rows[step-1]
				if _, inDir := row.Dir(); how == "gone" && string(row.Key) == "format" || how == "overwritten" && !inDir && row.Partition == "archive" {
					return true // the first is a catalog that is missing, and the second looks like a key that is
				}
				t.Logf("%s is %s", row, how)
				s.setRow(row, spoil(row.Value))
				s.restart(0, nil)
				s.survivesBadRow(row, how != "gone", want, trash)
				return true
			})
		})
	}
}

func (s *site) survivesBadRow(row catalog.Row, noticed bool, want map[string]string, trash []string) {
	ctx := s.t.Context()
	dir, inDir := row.Dir()
	_, isStripe := row.Stripe()
	if _, err := s.Check(ctx, report.Watch{}); err == nil && (noticed || inDir || isStripe || row.IsPiece()) {
		s.t.Error("the check finds nothing")
	}
	if s.status().Stripes == 0 {
		s.t.Error("the status says nothing")
	}
	s.expect(nil, failure(s.LoseDisks(ctx, []string{"4"}, LoseOptions{})))
	s.expect(nil, s.ReturnDisks(ctx, []string{"4"}))
	if err := s.Snapshot(ctx); dir != catalog.SystemID {
		s.expect(nil, err)
	}
	if _, err := s.Collect(ctx, CollectOptions{Unclaimed: true}); !inDir && !row.IsPiece() && noticed {
		s.expect(nil, err)
	}

	s.expect(nil, failure(s.MendCatalog(ctx, s.watch())))
	s.collect(CollectOptions{Unclaimed: true})
	if _, err := s.Stat(ctx, "/src/empty"); err == nil && !noticed { // nothing is left to show that it was moved after the snapshot
		s.rename("/src/empty", "/new/empty")
	}
	if s.expectContents(want); !slices.Equal(s.trashPaths(), trash) {
		s.t.Errorf("the trash has %q, not %q", s.trashPaths(), trash)
	}
	s.rename("/new/sub", "/src/sub")
	s.expect(nil, s.tryUndelete("/src/old", UndeleteOptions{}))
	if did, err := s.MendCatalog(ctx, report.Watch{}); err != nil || did != (MendSummary{}) {
		s.t.Errorf("a second repair did %+v, %v", did, err)
	}
}

func (s *site) rowOf(partition string, kind string) catalog.Row {
	rows := s.allRows()
	i := slices.IndexFunc(rows, func(r catalog.Row) bool {
		return strings.HasPrefix(r.Partition, partition) && bytes.HasPrefix(r.Key, []byte(kind))
	})
	return rows[i]
}

func (s *site) dirPartition(path string) string {
	n, err := s.resolver().resolve(s.t.Context(), path)
	must(s.t, err)
	return "d/" + n.entry.Dir.String()
}

func TestFilesAreReadAndStoredBelowABadHead(t *testing.T) {
	s := richSite(t)
	head := s.rowOf(s.dirPartition("/"), "H")
	s.setRow(head, flipped(head.Value, 30))
	s.expect(nil, failure(s.Put(t.Context(), []string{s.at("new/sub/large")}, "/src", PutOptions{})))
	s.rename("/src/large", "/src/d/large")
	did, err := s.tryGet(t.Context(), "/", "out", GetOptions{})
	if s.expect(ErrLost, err); did.Files != 6 || !s.status().Damaged || s.status().Files != 6 {
		t.Errorf("a get did %+v, and the status is %+v", did, s.status())
	}
	s.expect(ErrLost, failure(s.Stat(t.Context(), "/absent"))) // which it cannot know
}

func TestASnapshotOfADamagedCatalogLosesNoName(t *testing.T) {
	s := richSite(t)
	must(t, s.Snapshot(t.Context()))
	s.rename("/src/large", "/large")
	want, row := s.contents(), s.rowOf(s.dirPartition("/src/d"), "e")
	s.setRow(row, flipped(row.Value, 30))
	must(t, s.Snapshot(t.Context()))
	s.loseCatalog(RebuildOptions{}, nil)
	s.expectContents(want)
	s.expectEmptiable()
}

func TestAMoveIsMendedWithBothOfItsRowsGone(t *testing.T) {
	newStage(t).eachStep(t, func(s *site, step int) bool {
		s.rename("/src/keep/small", "/src/small")
		victim := s.another(step, failingFrom(step))
		_ = victim.tryRename(t.Context(), "/src/keep", "/kept")
		must(t, victim.Close())
		for _, row := range s.allRows() {
			if bytes.HasPrefix(row.Key, []byte("move")) {
				s.setRow(row, flipped(row.Value, 30))
			}
		}
		s.restart(0, nil)
		s.expect(ErrLost, emptyTrash(t.Context(), s))
		s.expect(nil, failure(s.MendCatalog(t.Context(), s.watch())))
		s.expect(nil, emptyTrash(t.Context(), s))
		s.rename("/src/small", "/small")
		if got := s.contents(); len(got) != 2 || len(got["/kept/large"]+got["/src/keep/large"]) != 50_000 {
			t.Errorf("the archive has %q", slices.Collect(maps.Keys(got)))
		}
		return victim.machine.Steps() > step
	})
}

func TestARepairCrashedAtManySteps(t *testing.T) {
	s := richSite(t)
	want := s.contents()
	for _, row := range []catalog.Row{s.rowOf(s.dirPartition("/new/sub"), "e"), s.rowOf("s/", ""), s.rowOf("f/", ""), s.rowOf(s.dirPartition("/src"), "H")} {
		s.setRow(row, flipped(row.Value, 30))
	}
	s.stage().everyNthStep(t, 7, func(s *site, step int) bool {
		victim := s.another(step, failingFrom(step))
		_, _ = victim.MendCatalog(t.Context(), report.Watch{})
		must(t, victim.Close())
		_ = emptyTrash(t.Context(), s) // it may refuse, but must do no harm
		s.expect(nil, failure(s.MendCatalog(t.Context(), s.watch())))
		s.expectContents(want)
		return victim.machine.Steps() > step
	})
}

func TestADirectoryWithoutAnyTraceOfItsNameIsShelved(t *testing.T) {
	s := quickSite(t, tiny, 4)
	must(t, s.Mkdir(t.Context(), "/a/d"))
	made := s.records()[0]
	data := s.write("f", 100)
	s.put("f")
	s.rename("/f", "/a/d/f")
	for _, kind := range []string{"d", "e"} {
		row := s.rowOf(s.dirPartition("/a"), kind)
		s.setRow(row, flipped(row.Value, 30))
	}
	must(t, errors.Join(os.Remove(s.shardPath(made, 0)), os.Remove(s.shardPath(made, 1))))
	s.expect(nil, failure(s.MendCatalog(t.Context(), s.watch())))
	if got, err := s.cat("/lost+found.*/f"); err != nil || !bytes.Equal(got, data) {
		t.Errorf("it has %d bytes, %v; the repair said %v", len(got), err, s.events)
	}
}

// spoilEntry flips a bit in the entry at a path.
func (s *site) spoilEntry(at string) {
	for _, row := range s.allRows() {
		if held, _ := s.catalog.Held(row, path.Base(at)); held && row.IsEntry() && strings.HasPrefix(row.Partition, s.dirPartition(path.Dir(at))) {
			s.setRow(row, flipped(row.Value, 30))
		}
	}
}

func TestARepairTakesNoFileFromAnotherDirectory(t *testing.T) {
	for _, spoiled := range [][]string{{"/src/A/out"}, {"/src/B/out"}, {"/src/A/out", "/src/B/out", "/src/C/out"}} {
		for _, snapshot := range []bool{false, true} {
			s := quickSite(t, tiny, 4)
			for i, dir := range []string{"A", "B", "C"} {
				s.write("src/"+dir+"/out", 10+i)
			}
			must(t, os.Link(s.at("src/B/out"), s.at("src/B/other")))
			if s.put("src"); snapshot {
				must(t, s.Snapshot(t.Context()))
			}
			want := s.contents()
			for _, at := range spoiled {
				s.spoilEntry(at)
			}
			s.expect(nil, failure(s.MendCatalog(t.Context(), s.watch())))
			if s.expectContents(want); len(s.trash()) != 0 {
				t.Errorf("the trash has %+v", s.trash())
			}
		}
	}
}

func TestARepairSaysWhereAFileGoesWhoseNameIsLost(t *testing.T) {
	s := quickSite(t, tiny, 4)
	data := s.write("tmp/f", 100)
	s.write("links/a", 5)
	must(t, os.Link(s.at("links/a"), s.at("links/b")))
	s.put("tmp")
	s.put("links")
	must(t, s.Snapshot(t.Context()))
	s.rename("/tmp/f", "/k/final")
	s.remove("/tmp")
	s.spoilEntry("/k/final")
	s.expect(nil, failure(s.MendCatalog(t.Context(), s.watch())))
	if got, err := s.cat("/lost+found.*/1.f"); err != nil || !bytes.Equal(got, data) || !slices.Contains(s.saw(report.EventWarning), "1.f") {
		t.Errorf("it has %d bytes, %v; the repair said %v", len(got), err, s.events)
	}

	s.rename("/links/b", "/links/c")
	s.spoilEntry("/links/c")
	if s.expect(ErrLost, failure(s.MendCatalog(t.Context(), s.watch()))); !slices.Equal(s.saw(report.EventFailed), []string{"links"}) {
		t.Errorf("the repair said %v", s.events)
	}
	s.contents()
}

func TestARepairThatHasNotEndedHidesNothing(t *testing.T) {
	s := richSite(t)
	want := s.contents()
	gc := s.newCollector(CollectOptions{})
	defer gc.close()
	must(t, gc.prepare(t.Context(), gc.mostlyDead))
	want["/late"] = string(s.write("late", 100))
	s.put("late")
	s.spoilEntry("/late")
	s.expect(nil, failure(s.catalog.MendDirectory(t.Context(), catalog.RootID)))

	s.expect(ErrLost, gc.collect(t.Context()))
	s.expect(ErrLost, failure(s.tryGet(t.Context(), "/", "out", GetOptions{})))
	if probe, err := s.Probe(t.Context()); err != nil || probe.Unsettled == nil || !s.status().Damaged {
		t.Errorf("the probe gives %v, %v", probe.Unsettled, err)
	}
	s.expect(nil, failure(s.MendCatalog(t.Context(), s.watch())))
	s.expectContents(want)
}

// Release 1 writes no spares.
func TestAStaleSpareOfTheLastMoveIsNotUsed(t *testing.T) {
	s := richSite(t)
	stale := s.rowOf("archive", "move~")
	s.rename("/src/large", "/new/large")
	want, row := s.contents(), s.rowOf("archive", "move")
	s.setRow(stale, stale.Value)
	s.setRow(row, flipped(row.Value, 30))
	s.expect(ErrLost, s.tryRename(t.Context(), "/src/d/replaced", "/new/replaced"))
	s.expect(nil, failure(s.MendCatalog(t.Context(), s.watch())))
	s.rename("/src/d/replaced", "/new/replaced")
	s.rename("/new/replaced", "/src/d/replaced")
	s.expectContents(want)
}
