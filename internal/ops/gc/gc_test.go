package gc_test

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/check"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/get"
	"nlda/internal/ops/health"
	"nlda/internal/ops/rebuild"
	"nlda/internal/store"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func TestAVersionSortsAfterTheOneThatItReplaces(t *testing.T) {
	mine := catalog.FirstVersion()
	theirs := &catalog.Entry{Version: catalog.Version{0x7f}} // this version comes from a clock that is far ahead
	if next := mine.After(theirs); bytes.Compare(next[:], theirs.Version[:]) <= 0 || mine.After(nil) != mine.Next() {
		t.Errorf("after %x comes %x", theirs.Version, next)
	}
}

func TestRepackKeepsTreesAsTheyWere(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	treetest.Tricky(t, s.At("src"))
	for _, name := range slices.Concat([]string{""}, s.LocalFiles("src")) {
		if len(name) < 100 && !strings.Contains(name, "frozen") {
			s.Write("src/"+name+".junk", 300_000)
		}
	}
	s.Put("src")
	for _, name := range s.LocalFiles("src") {
		if strings.HasSuffix(name, ".junk") {
			s.Remove("/src/" + name)
		}
	}
	s.Get("/src", "before", get.Options{})
	stored := s.ShardBytes()
	planned := s.Collect(gc.Options{EmptyTrash: true, DryRun: true})
	if s.ShardBytes() != stored || len(s.Trash()) == 0 {
		t.Fatal("a dry run changed something")
	}
	did := s.Collect(gc.Options{EmptyTrash: true})
	if did != planned || did.Repacked < 5 || s.ShardBytes() > stored/3 || s.Collect(gc.Options{}).FreedShards != 0 {
		t.Errorf("gc planned %+v and did %+v, leaving %d of %d bytes", planned, did, s.ShardBytes(), stored)
	}
	s.Get("/src", "after", get.Options{})
	treetest.Same(t, s.At("before/src"), s.At("after/src"))
	_, err := check.Run(t.Context(), s.Handle, s.Watch())
	s.Expect(nil, err)

	s.LoseCatalog(rebuild.Options{}, nil)
	s.Get("/src", "rebuilt", get.Options{})
	treetest.Same(t, s.At("before/src"), s.At("rebuilt/src"))
	s.ExpectEmptiable()
}

func TestReadsFollowARepack(t *testing.T) {
	for _, how := range []string{"get", "cat"} {
		s := archivetest.NewQuick(t, archivetest.Small, 6)
		data := s.Write("src/a", 1000)
		s.Write("src/b", 400_000)
		s.Put("src")
		s.Remove("/src/b")
		other := s.Another(0, nil)
		var once sync.Once
		s.Shards.BeforeRead = func(store.ShardName) (err error) {
			once.Do(func() { _, err = gc.Collect(t.Context(), other.Handle, gc.Options{EmptyTrash: true}) })
			return err
		}
		got, err := []byte(nil), error(nil)
		if how == "cat" {
			got, err = s.Cat("/src/a")
		} else if summary := s.Get("/src", "out", get.Options{}); summary.DamagedShards == 0 {
			got = s.Read("out/src/a")
		}
		if err = errors.Join(err, other.Close()); err != nil || !bytes.Equal(got, data) || s.ShardBytes() > 100_000 {
			t.Errorf("%s: %v, with %d bytes stored", how, err, s.ShardBytes())
		}
	}
}

func TestAnErrorStopsAllDeletion(t *testing.T) {
	for _, prefix := range []string{"d/", "f/"} {
		s := archivetest.NewQuick(t, archivetest.Tiny, 4)
		s.Write("src/keep/large", 100_000)
		s.Write("junk", 100_000)
		s.Put("src")
		s.Put("junk")
		s.Remove("/junk")
		kept, err := s.Tree().NewResolver().Resolve(t.Context(), "/src/keep/large")
		treetest.Must(t, err)
		trail, err := s.Tree().Trail(t.Context(), "/src/keep")
		treetest.Must(t, err)
		partition := prefix + map[string]string{"d/": trail[2].Entry.Dir.String() + "/", "f/": kept.Entry.List.String() + "/0"}[prefix]
		rows, err := s.Table.Scan(t.Context(), partition, nil, nil)
		treetest.Must(t, err)
		last := rows[len(rows)-1]
		last.Value[len(last.Value)-1]++
		_, err = s.Table.Apply(t.Context(), store.Batch{Partition: partition, Set: []store.Row{last}})
		treetest.Must(t, err)

		stored := s.ShardBytes()
		_, err = gc.Collect(t.Context(), s.Handle, gc.Options{EmptyTrash: true, Unclaimed: true})
		if _, checkErr := check.Run(t.Context(), s.Handle, report.Watch{}); !errors.Is(err, fault.Lost) || !errors.Is(checkErr, fault.Lost) || s.ShardBytes() != stored || len(s.Trash()) != 1 {
			t.Errorf("with damage in %s, gc gave %v and left %d of %d bytes; the check gave %v", partition, err, s.ShardBytes(), stored, checkErr)
		}
	}
}

func TestGCComesBackForDisksThatWereDown(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("f", 100_000)
	s.Put("f")
	s.Remove("/f")
	treetest.Must(t, os.Rename(s.At("archive/disks/002"), s.At("away")))
	s.Restart(0, nil)
	s.Collect(gc.Options{EmptyTrash: true})
	treetest.Must(t, os.Rename(s.At("away"), s.At("archive/disks/002")))
	s.Restart(0, nil)
	if did := s.Collect(gc.Options{}); did.FreedShards == 0 || s.ShardBytes() != 0 || len(s.Records()) != 0 {
		t.Errorf("gc did %+v, and left %d bytes", did, s.ShardBytes())
	}
}

func TestGCSparesARunningPut(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.NextLeaseTerm = time.Minute
	s.Restart(0, nil)
	s.Write("src/f", 1000)
	other := s.Another(0, nil)
	defer other.Close()
	var once sync.Once
	s.Shards.BeforeWrite = func() (err error) {
		once.Do(func() {
			_, err = gc.Collect(t.Context(), other.Handle, gc.Options{EmptyTrash: true, Unclaimed: true})
		})
		return err
	}
	s.Put("src")
	s.RoundTrip()
}

func TestARepairThatHasNotEndedHidesNothing(t *testing.T) {
	s := archivetest.NewRich(t)
	want := s.Contents()
	collect, err := gc.Prepare(t, s.Handle)
	treetest.Must(t, err)
	want["/late"] = string(s.Write("late", 100))
	s.Put("late")
	s.SpoilEntry("/late")
	s.Expect(nil, archivetest.Err(s.Catalog().MendDirectory(t.Context(), catalog.RootID)))

	s.Expect(fault.Lost, collect(t.Context()))
	s.Expect(fault.Lost, archivetest.Err(s.TryGet(t.Context(), "/", "out", get.Options{})))
	if probe, err := health.RunProbe(t.Context(), s.Handle); err != nil || probe.Unsettled == nil || !s.Status().Damaged {
		t.Errorf("the probe gives %v, %v", probe.Unsettled, err)
	}
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
	s.ExpectContents(want)
}

func TestGCWaitsForThePutOfWhatItIsToDestroy(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/secret", 10)
	s.Put("src")
	// Holding the writer's lease makes that put look as if it were still running.
	running, err := s.Catalog().TakeWriterLease(t.Context(), s.Records()[0].Writer, s.LeaseTerm())
	treetest.Must(t, err)
	s.Remove("/src")
	did, err := gc.CollectBeside(t.Context(), s.Handle, s.Records()[0].Writer, gc.Options{EmptyTrash: true, Watch: s.Watch()})
	if err != nil || did.Destroyed != 0 || len(s.Saw(report.EventWarning)) != 1 {
		t.Errorf("gc did %+v, %v, and said %v", did, err, s.Events)
	}
	running.Release(true)
	s.ExpectEmptiable()
}
