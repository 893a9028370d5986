package jobs_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/keys"
	"nlda/internal/ops/put"
	"nlda/internal/store"
)

// lateTable freezes its process just after its nth successful check that it may go on, which is the worst moment for a freeze.
type lateTable struct {
	store.Table
	partition      string
	left           atomic.Int64
	frozen, thawed chan struct{}
}

func (l *lateTable) hook(int, string) error {
	if l.left.Load() <= 0 {
		<-l.thawed
	}
	return nil
}

func (l *lateTable) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	values, err := l.Table.Get(ctx, partition, keys...)
	if partition == l.partition && l.left.Add(-1) == 0 {
		close(l.frozen)
		<-l.thawed
	}
	return values, err
}

// late opens the archive for a process that lateTable freezes. The site's src has three names of one file, and two other files.
func late(t *testing.T, partition string, n int) (s, a *archivetest.Site, table *lateTable, thaw func()) {
	s = archivetest.NewForTakeover(t)
	treetest.Must(t, os.RemoveAll(s.At("src")))
	for _, name := range []string{"a", "b", "d/c"} {
		s.Write("src/"+name, 100)
	}
	for _, name := range []string{"twin", "d/twin"} {
		treetest.Must(t, os.Link(s.At("src/a"), s.At("src/"+name)))
	}
	table = &lateTable{partition: partition, frozen: make(chan struct{}), thawed: make(chan struct{})}
	table.left.Store(int64(n))
	a = &archivetest.Site{T: t, Dir: s.Dir}
	all := a.FaultyBackends(1, table.hook)
	table.Table, all.Table = all.Table, table
	a.OpenOn(all)
	return s, a, table, sync.OnceFunc(func() { close(table.thawed) })
}

// moveOn replaces what a get has left, as its user might. It then calls wake, and checks that nothing changes afterwards.
func moveOn(s *archivetest.Site, wake func()) {
	s.T.Helper()
	for _, name := range []string{"a", "b", "twin", "d/c", "d/twin"} {
		treetest.Must(s.T, os.RemoveAll(s.At("out/src/"+name)))
		s.Write("out/src/"+name, 7)
	}
	wake()
	for _, name := range []string{"a", "b", "twin", "d/c", "d/twin"} {
		if size := len(s.Read("out/src/" + name)); size != 7 {
			s.T.Errorf("%s has been replaced, by %d bytes", name, size)
		}
	}
}

func TestAnEarlierAttemptUndoesNothing(t *testing.T) {
	for _, way := range []string{"put", "get"} {
		n := 1
		for attemptTwice(t, way, n) {
			n++
		}
		if n < 3 {
			t.Errorf("a %s asks only %d times whether it may go on", way, n-1)
		}
	}
}

func attemptTwice(t *testing.T, way string, n int) (frozen bool) {
	s, first, table, thaw := late(t, "attempts", n)
	defer thaw()
	defer func() { treetest.Must(t, first.Close()) }()
	if way == "get" {
		s.Put("src")
		s.Get("/src", "out", get.Options{Touch: true})
	}
	try := func(by *archivetest.Site, number uint32) error {
		a, err := by.WithAttempt(t.Context(), []byte("command"), number)
		if err == nil && way == "put" {
			_, err = put.Run(t.Context(), a, []string{s.At("src")}, "/", put.Options{})
		} else if err == nil {
			_, err = get.Run(t.Context(), a, []string{"/src"}, s.At("out"), get.Options{Overwrite: true})
		}
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- try(first, 0) }()
	select {
	case err := <-ended:
		treetest.Must(t, err)
		return false
	case <-table.frozen:
	}
	treetest.Must(t, try(s, 1))
	wake := func() { thaw(); t.Log(<-ended) }
	if way == "get" {
		moveOn(s, wake)
		return true
	}
	_, err := edit.Remove(t.Context(), s.Handle, []string{"/src/[abt]*", "/src/d/*"}, edit.RemoveOptions{})
	treetest.Must(t, err)
	if wake(); s.Status().Files != 0 {
		t.Errorf("frozen at check %d, a put has brought files back", n)
	}
	return true
}

func TestTheLastStepOfAGetThatWasTakenAwayUndoesNothing(t *testing.T) {
	for n := 1; n <= 12; n++ {
		for _, cancel := range []bool{false, true} {
			t.Run(fmt.Sprint(n, cancel), func(t *testing.T) {
				t.Parallel()
				s, first, table, thaw := late(t, "jobs", n)
				s.Put("src")
				s.Get("/src", "out", get.Options{Touch: true})
				id := s.Submit(jobs.Transfer{Sources: []string{"/src"}, Dest: s.At("out"), Get: &get.Options{Overwrite: true}}, jobs.SubmitOptions{})
				drain := s.StartDaemonOn("first", first)
				defer thaw()
				ctx, stop := context.WithCancel(t.Context())
				defer stop()
				go func() {
					select {
					case <-table.frozen:
						stop()
					case <-ctx.Done():
					}
				}()
				if _, err := jobs.Wait(ctx, s.Handle, id, jobs.WaitOptions{}); err == nil {
					if n < 8 {
						t.Errorf("the job ended before its mover had asked %d times", n)
					}
					return
				}
				if cancel {
					treetest.Must(t, jobs.Cancel(t.Context(), s.Handle, id))
				}
				s.StartDaemon("second", nil)
				_, err := jobs.Wait(t.Context(), s.Handle, id, jobs.WaitOptions{})
				treetest.Must(t, err)
				moveOn(s, func() { thaw(); drain() })
			})
		}
	}
}

func TestAJobThatFailsLeavesNoTemporaryFile(t *testing.T) {
	s := archivetest.NewForJobs(t)
	s.Write("src/large", 12_000_000)
	s.Put("src/large")
	id := s.Submit(jobs.Transfer{Sources: []string{"/large"}, Dest: s.At("out"), Get: new(get.Options)}, jobs.SubmitOptions{})
	stopAfter(s, 2, id)
	_, err := edit.Move(t.Context(), s.Handle, []string{"/large"}, "/elsewhere", edit.MoveOptions{})
	treetest.Must(t, err)
	s.StartDaemon("second", nil)
	if s.Await(id, os.ErrNotExist); len(s.LocalFiles("out")) > 0 {
		t.Errorf("left over: %q", s.LocalFiles("out"))
	}
}

func TestPartsOfNoJobDoNotKeepAKeyInUse(t *testing.T) {
	s := archivetest.NewForJobs(t)
	s.Write("src/large", 12_000_000)
	id := s.Submit(jobs.Transfer{Sources: []string{s.At("src/large")}, Dest: "/", Put: new(put.Options)}, jobs.SubmitOptions{})
	stopAfter(s, 3, id)
	treetest.Must(t, jobs.Cancel(t.Context(), s.Handle, id))
	drain := s.StartDaemon("second", nil)
	_, err := jobs.Wait(t.Context(), s.Handle, id, jobs.WaitOptions{})
	treetest.Must(t, err)
	drain()
	_, err = keys.Rotate(t.Context(), s.Handle, keys.Options{})
	treetest.Must(t, err)
	s.Restart(0, nil)
	_, err = keys.Reseal(t.Context(), s.Handle, report.Watch{})
	treetest.Must(t, err)
}

func TestAnOrderOfVeryManySourcesCanBeReadBack(t *testing.T) {
	s, id := archivetest.New(t, archivetest.Small, 6), catalog.NewJobID()
	sources := slices.Repeat([]string{"x"}, 140_000)
	treetest.Must(t, jobs.OrderRow(s.Catalog(), id).Write(t.Context(), &jobs.Order{Sources: sources}))
	if order, err := jobs.OrderRow(s.Catalog(), id).Read(t.Context()); err != nil || len(order.Sources) != len(sources) {
		t.Error(err)
	}
}
