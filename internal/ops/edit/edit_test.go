package edit_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/posix"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/put"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func TestTheTrash(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	first, inner := s.Write("src/f", 100), s.Write("src/d/e/inner", 200)
	s.Put("src")
	second := s.Write("src/f", 101)
	s.Put("src")
	s.Remove("/src/d")
	if trash := s.Trash(); len(trash) != 2 || trash[0].Path != "/src/d" || trash[1].Size != 100 || s.Status().LogicalBytes != 101 {
		t.Fatalf("the trash has %+v", trash)
	}
	if freed := s.Collect(gc.Options{}); freed.Destroyed != 0 {
		t.Errorf("before its time, gc did %+v", freed)
	}
	s.Expect(fault.Partial, s.TryUndelete("/src/f", edit.UndeleteOptions{}))
	s.Expect(nil, s.TryUndelete("/src/d/e/in*", edit.UndeleteOptions{}))
	s.Expect(nil, s.TryUndelete("/src/f", edit.UndeleteOptions{Overwrite: true}))
	s.Expect(nil, s.TryUndelete("/src/f", edit.UndeleteOptions{As: "/second", ID: s.Trash()[1].ID}))
	want := map[string]string{"/src/f": string(first), "/second": string(second), "/src/d/e/inner": string(inner)}
	s.ExpectContents(want)

	s.Config().TrashTime.Duration = time.Nanosecond
	if freed := s.Collect(gc.Options{}); freed.Destroyed != 1 || len(s.Trash()) != 0 {
		t.Errorf("after its time, gc did %+v", freed)
	}
	s.ExpectContents(want)
	s.ExpectEmptiable()
}

func TestAFailedMoveNeverReplacesALaterPut(t *testing.T) {
	archivetest.NewStage(t).EachStep(t, func(s *archivetest.Site, step int) bool {
		// The put runs on an archive that is already open, as in a daemon, since opening one finishes the move.
		victim := s.Another(step, archivetest.FailingFrom(step))
		reached := victim.TryRename(t.Context(), "/src/keep/large", "/src/keep/small") != nil
		s.Expect(nil, victim.Close())
		later := s.Write("src/keep/small", 700)
		s.Put("src")
		s.Expect(nil, archivetest.Err(s.Catalog().FinishMove(t.Context())))
		if got, err := s.Cat("/src/keep/small"); err != nil || !bytes.Equal(got, later) {
			t.Errorf("the path has %d bytes, not the %d that were put last: %v", len(got), len(later), err)
		}
		return reached
	})
}

func TestQuotasAndLifetimes(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	limit := func(path string, terms quota.Terms) {
		_, err := edit.SetTerms(t.Context(), s.Handle, path, func(t *quota.Terms) { *t = terms })
		treetest.Must(t, err)
	}
	refused := func(err error, words string) {
		t.Helper()
		if err == nil || !strings.Contains(fmt.Sprint(err, s.Events), words) {
			t.Fatalf("got %v and %v, want %q", err, s.Events, words)
		}
	}
	s.Write("src/sub/a", 600)
	s.Write("big", 500)
	s.Put("src")
	s.Put("big")
	limit("/src", quota.Terms{Bytes: 1000, Files: 2})
	s.Write("src/sub/a", 900) // in place of the first
	s.Write("src/sub/b", 101)
	_, err := s.TryPut(t.Context(), "src", put.Options{})
	refused(err, "over quota: /src may have 1000 B, has 900 B")
	s.Write("src/sub/b", 100)
	s.Put("src")
	s.Write("src/c", 0)
	_, err = s.TryPut(t.Context(), "src", put.Options{Force: true})
	refused(err, "may have 2 files")
	s.Remove("/src/sub/b")
	refused(s.TryRename(t.Context(), "/big", "/src/sub/big"), "over quota")
	_, err = put.Stream(t.Context(), s.Handle, strings.NewReader(strings.Repeat("x", 101)), "/src/piped", put.Options{})
	refused(err, "over quota")
	s.Rename("/src/sub/a", "/src/a")

	limit("/src", quota.Terms{Ends: time.Now().Add(time.Hour)})
	if did := s.Collect(gc.Options{}); did.Ended != 0 || !slices.Equal(s.Saw(report.EventWarning), []string{"src"}) {
		t.Errorf("an hour before the end, gc did %+v and said %v", did, s.Events)
	}
	want := s.Contents()
	limit("/src", quota.Terms{Ends: time.Now().Add(-time.Second)})
	_, err = s.TryPut(t.Context(), "src", put.Options{})
	refused(err, "the lifetime of /src ended")
	if did := s.Collect(gc.Options{}); did.Ended != 1 || len(s.Contents()) != 1 {
		t.Errorf("after the end, gc did %+v", did)
	}
	s.Expect(nil, s.TryUndelete("/src", edit.UndeleteOptions{}))
	s.Collect(gc.Options{})
	s.ExpectContents(want)
}

func TestLargeDirectoriesAreMovedAndPurged(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	pad := map[string][]byte{"user.pad": make([]byte, 200<<10)}
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/d/sub"))
	trail, err := s.Tree().Trail(t.Context(), "/d/sub")
	treetest.Must(t, err)
	for batch := range 2 { // the second finds the bucket due to split
		var items []catalog.Item
		for i := range 170 - 169*batch {
			e := s.User().NewEntry(catalog.Root(), fmt.Sprint(batch, "-", i), 0o100644)
			e.Xattrs, e.Origin = pad, trail[2].Entry.Origin
			items = append(items, catalog.Item{Dir: trail[1].Entry.Dir, Entry: e})
		}
		treetest.Must(t, s.Catalog().Restore(t.Context(), items, nil, false))
	}
	partitions := func() (n int) {
		for _, err := range s.Table.Partitions(t.Context(), "d/"+trail[1].Entry.Dir.String()) {
			treetest.Must(t, err)
			n++
		}
		return n
	}
	s.Rename("/d/0-5", "/d/sub/five")
	s.Remove("/d/0-6")
	s.Expect(nil, s.TryUndelete("/d/0-6", edit.UndeleteOptions{}))
	if status := s.Status(); partitions() != 17 || status.Files != 171 || status.Dirs != 2 {
		t.Fatalf("in %d partitions the status is %+v", partitions(), status)
	}
	if s.ExpectEmptiable(); partitions() != 1 {
		t.Errorf("%d partitions are left", partitions())
	}
}

// Each call of the move to the catalog is followed by a change in its destination.
func TestALargeFileCanBeMovedIntoABusyDirectory(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("large", 100_000)
	s.Write("busy/other", 10)
	s.Put("large")
	s.Put("busy")
	var busy sync.Mutex
	mover := s.Another(1, func(int, string) error {
		busy.Lock()
		defer busy.Unlock()
		found, err := s.Catalog().Lookup(t.Context(), catalog.RootID, "busy")
		if err != nil {
			return err
		}
		dir := catalog.ExistingNode(found[0].Entry.Dir, 1)
		entry := &catalog.Entry{Name: catalog.NewID().String(), Mode: posix.TypeFIFO, Origin: found[0].Entry.Origin}
		return s.Catalog().Commit(t.Context(), []*catalog.Change{{Parent: dir, Entry: entry}})
	})
	s.Expect(nil, errors.Join(mover.TryRename(t.Context(), "/large", "/busy/large"), mover.Close()))
	if data, err := s.Cat("/busy/large"); err != nil || len(data) != 100_000 {
		t.Errorf("the file has %d bytes: %v", len(data), err)
	}
}
