package rebuild_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/contents"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/snapshot"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func TestRebuildWithMShardsGone(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	treetest.Tricky(t, s.At("src"))
	s.Write("src/large", 1_700_000)
	s.Put("src")
	s.Write("src/large", 1_600_000)
	s.Put("src")
	before := s.Status()
	treetest.Must(t, errors.Join(os.RemoveAll(s.At("archive/disks/001")), os.RemoveAll(s.At("archive/disks/004"))))
	if did := s.LoseCatalog(rebuild.Options{}, nil); did.Files != before.Files || did.Dirs != before.Dirs || did.Stripes != before.Stripes {
		t.Errorf("it found %+v of %+v", did, before)
	}
	s.RoundTrip()
	if trash := s.Trash(); len(trash) != 1 || trash[0].Size != 1_700_000 || s.Put("src").Files != 0 {
		t.Errorf("the trash has %+v", trash)
	}
	_, err := s.Rebuild(rebuild.Options{})
	s.Expect(fault.Invalid, err)
}

func TestASnapshotCarriesMovesAndRemovals(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	for _, name := range []string{"a/one", "a/two", "b/three", "b/four"} {
		s.Write("src/"+name, 20_000)
	}
	s.Put("src")
	s.Rename("/src/a", "/moved")
	s.Remove("/src/b/three")
	s.Collect(gc.Options{EmptyTrash: true})
	s.Remove("/moved/two")
	_, err := edit.SetTerms(t.Context(), s.Handle, "/moved", func(t *quota.Terms) { t.Files = 9 })
	treetest.Must(t, errors.Join(err, snapshot.Take(t.Context(), s.Handle)))
	stripes := len(s.Records())
	if treetest.Must(t, snapshot.Take(t.Context(), s.Handle)); len(s.Records()) != stripes {
		t.Error("a snapshot was taken though nothing had changed")
	}

	// The changes after the snapshot are a new version, a new directory where the moved one was, and a move that a rebuild cannot
	// know of.
	s.Write("src/b/four", 100)
	treetest.Must(t, errors.Join(os.Remove(s.At("src/b/three")), os.Remove(s.At("src/a/two"))))
	s.Put("src")
	want := s.Contents()
	s.Rename("/moved", "/unknown")
	for range 2 {
		if did := s.LoseCatalog(rebuild.Options{}, nil); did.Snapshot.IsZero() {
			t.Errorf("it found %+v", did)
		}
		s.ExpectContents(want)
		if info, err := list.Stat(t.Context(), s.Handle, "/moved"); err != nil || info.Terms.Files != 9 || len(s.Trash()) != 2 {
			t.Errorf("the terms are %+v, %v, and the trash has %+v", info.Terms, err, s.Trash())
		}
		s.Collect(gc.Options{})
	}
	s.ExpectEmptiable()
}

func TestRebuildNamesWhatItCannotFind(t *testing.T) {
	t.Run("with its records", func(t *testing.T) { rebuildWithout(t, 0, 1) })
	t.Run("without", func(t *testing.T) { rebuildWithout(t, 1, 2) })
}

func TestAnIncompleteVersionDoesNotPushAWholeOneOut(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	data := s.Write("f", 100)
	s.Put("f")
	first := s.Records()[0]
	s.Write("f", 40_000)
	s.Put("f")
	s.Harm("missing", slices.DeleteFunc(s.Records(), func(r *catalog.Stripe) bool { return r.ID == first.ID })[0], 3, 0, 1)
	did := s.LoseCatalog(rebuild.Options{}, fault.Lost)
	if got, err := s.Cat("/f"); err != nil || string(got) != string(data) || did.Incomplete != 1 || len(s.Trash()) != 1 {
		t.Errorf("it found %+v, and the file has %d bytes, %v", did, len(got), err)
	}
}

func rebuildWithout(t *testing.T, shards ...int) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	data := s.Write("src/large", 200_000)
	s.Write("src/small", 100)
	s.Put("src")
	n, err := s.Tree().NewResolver().Resolve(t.Context(), "/src/large")
	treetest.Must(t, err)
	var middle *catalog.Piece
	for piece, err := range s.Catalog().Pieces(t.Context(), n.Entry, 100_000) {
		treetest.Must(t, err)
		middle = piece
		break
	}
	record, err := s.Catalog().Stripe(t.Context(), middle.Stripe)
	treetest.Must(t, err)
	s.Harm("missing", record, 3, shards...)
	if did := s.LoseCatalog(rebuild.Options{}, fault.Lost); did.Unreadable != 1 || did.Incomplete != 1 || !slices.Equal(s.Saw(report.EventFailed), []string{"large"}) {
		t.Errorf("it found %+v, and said %v", did, s.Events)
	}
	s.Collect(gc.Options{EmptyTrash: true})
	var tail strings.Builder
	_, err = contents.Cat(t.Context(), s.Handle, &tail, []string{"/src/large"}, contents.CatOptions{Offset: middle.End})
	if _, whole := s.Cat("/src/large"); err != nil || tail.String() != string(data[middle.End:]) || !errors.Is(whole, fault.Lost) {
		t.Errorf("the rest of the file gives %v, and all of it %v", err, whole)
	}
}

func TestRebuildWaitsForDisksThatAreDown(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/f", 100_000)
	s.Put("src")
	treetest.Must(t, errors.Join(s.Close(), os.RemoveAll(s.At("archive/catalog")), os.Rename(s.At("archive/disks/000"), s.At("0")), os.Rename(s.At("archive/disks/001"), s.At("1"))))
	_, err := s.Rebuild(rebuild.Options{})
	_, openErr := handle.Open(t.Context(), s.At("archive"), handle.Options{})
	s.Expect(fault.Unavailable, err)
	s.Expect(fault.Unavailable, openErr)
	treetest.Must(t, errors.Join(os.Rename(s.At("0"), s.At("archive/disks/000")), os.Rename(s.At("1"), s.At("archive/disks/001"))))
	_, err = s.Rebuild(rebuild.Options{})
	treetest.Must(t, err)
	s.Restart(0, nil)
	s.ExpectWhole()
}

func TestRebuildCanBeForced(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("f", 40_000)
	s.Put("f")
	treetest.Must(t, errors.Join(os.RemoveAll(s.At("archive/disks/000")), os.RemoveAll(s.At("archive/disks/001"))))
	if did := s.LoseCatalog(rebuild.Options{Force: true}, fault.Lost); did.Unreadable != 1 {
		t.Errorf("it found %+v", did)
	}
}

func TestRebuildCrashedAtEveryStep(t *testing.T) {
	st := archivetest.NewStage(t)
	st.EachStep(t, func(s *archivetest.Site, step int) bool {
		treetest.Must(t, snapshot.Take(t.Context(), s.Handle))
		s.Put("new")
		want := s.Contents()
		treetest.Must(t, errors.Join(s.Close(), os.RemoveAll(s.At("archive/catalog"))))
		_, err := rebuild.CatalogOn(t.Context(), s.FaultyBackends(step, archivetest.FailingFrom(step)), rebuild.Options{})
		reached := s.Machine.Steps() > step
		if err != nil {
			// The rebuild is refused as invalid if the first one had already finished.
			if _, err := s.Rebuild(rebuild.Options{}); !errors.Is(err, fault.Invalid) {
				treetest.Must(t, err)
			}
		}
		s.Restart(0, nil)
		if got := s.Contents(); !maps.Equal(got, want) || len(s.Trash()) != 1 {
			t.Errorf("there are %d files, and in the trash %+v", len(got), s.Trash())
		}
		return reached
	})
}

func TestRebuiltTrashStartsItsTimeAgain(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/f", 100)
	s.Put("src")
	s.Remove("/src/f")
	treetest.Must(t, snapshot.Take(t.Context(), s.Handle))
	want, began := s.Contents(), time.Now()
	s.LoseCatalog(rebuild.Options{}, nil)
	if trash := s.Trash(); len(trash) != 1 || trash[0].Removed.Before(began) || len(s.Saw(report.EventWarning)) != 1 {
		t.Errorf("the trash has %+v, and the rebuild said %v", trash, s.Events)
	}
	s.ExpectContents(want)
}

func TestALinkStoredAfterTheSnapshotComesBack(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/a/f", 100)
	s.Write("src/b/other", 1)
	treetest.Must(t, os.Link(s.At("src/a/f"), s.At("src/b/f")))
	s.Put("src")
	s.Remove("/src/b/f")
	s.Collect(gc.Options{EmptyTrash: true})
	s.Put("src")
	s.LoseCatalog(rebuild.Options{}, nil)
	s.RoundTrip()
}

func TestDisksThatCouldHideAStripeStopARebuild(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/d"))
	for _, shard := range s.Records()[0].Shards {
		treetest.Must(t, os.RemoveAll(s.At("archive/disks/"+string(shard.Disk))))
	}
	treetest.Must(t, os.RemoveAll(s.At("archive/catalog")))
	_, err := s.Rebuild(rebuild.Options{})
	s.Expect(fault.Unavailable, err)
}

func TestARebuildThatIsRunAgainFillsTheGapsOfTheFirst(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	data := s.Write("f", 100_000)
	s.Put("f")
	hidden := s.Records()
	s.Remove("/f")
	treetest.Must(t, snapshot.Take(t.Context(), s.Handle))
	var paths []string
	for _, record := range hidden[:2] {
		for i := range record.Shards {
			paths = append(paths, s.ShardPath(record, i))
		}
	}
	for i, path := range paths {
		treetest.Must(t, os.Rename(path, s.At(fmt.Sprint("hidden", i))))
	}
	s.LoseCatalog(rebuild.Options{Force: true}, nil)
	s.SetRow(catalog.Row{Partition: "archive", Key: []byte("rebuilding")}, []byte{1}) // as if it had been stopped at its last step
	for i, path := range paths {
		treetest.Must(t, os.Rename(s.At(fmt.Sprint("hidden", i)), path))
	}
	s.Expect(nil, archivetest.Err(s.Rebuild(rebuild.Options{})))
	s.Restart(0, nil)
	s.Expect(nil, s.TryUndelete("/f", edit.UndeleteOptions{}))
	s.ExpectContents(map[string]string{"/f": string(data)})
}
