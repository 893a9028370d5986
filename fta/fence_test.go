package fta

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
	"nlda/internal/store"
)

// lateTable freezes its process just after it has been told, for the nth time, that it may go on: the worst moment there is.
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

// late opens the archive for such a process, in a site whose src has three names of one file and two other files.
func late(t *testing.T, partition string, n int) (s *site, a *Archive, table *lateTable, thaw func()) {
	s = takeoverSite(t)
	must(t, os.RemoveAll(s.at("src")))
	for _, name := range []string{"a", "b", "d/c"} {
		s.write("src/"+name, 100)
	}
	for _, name := range []string{"twin", "d/twin"} {
		must(t, os.Link(s.at("src/a"), s.at("src/"+name)))
	}
	table = &lateTable{partition: partition, frozen: make(chan struct{}), thawed: make(chan struct{})}
	table.left.Store(int64(n))
	all := (&site{t: t, dir: s.dir}).faultyStores(1, table.hook)
	table.Table, all.table = all.table, table
	a, err := all.open(t.Context())
	must(t, err)
	return s, a, table, sync.OnceFunc(func() { close(table.thawed) })
}

// moveOn has the user replace what a get has left, runs wake, and makes sure that nothing else has changed since.
func (s *site) moveOn(wake func()) {
	s.t.Helper()
	for _, name := range []string{"a", "b", "twin", "d/c", "d/twin"} {
		must(s.t, os.RemoveAll(s.at("out/src/"+name)))
		s.write("out/src/"+name, 7)
	}
	wake()
	for _, name := range []string{"a", "b", "twin", "d/c", "d/twin"} {
		if size := len(s.read("out/src/" + name)); size != 7 {
			s.t.Errorf("%s has been replaced, by %d bytes", name, size)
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
	defer func() { must(t, first.Close()) }()
	if way == "get" {
		s.put("src")
		s.get("/src", "out", GetOptions{Touch: true})
	}
	try := func(a Archive, number uint32) (err error) {
		if err = a.Attempt(t.Context(), []byte("command"), number); err == nil && way == "put" {
			_, err = a.Put(t.Context(), []string{s.at("src")}, "/", PutOptions{})
		} else if err == nil {
			_, err = a.Get(t.Context(), []string{"/src"}, s.at("out"), GetOptions{Overwrite: true})
		}
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- try(*first, 0) }()
	select {
	case err := <-ended:
		must(t, err)
		return false
	case <-table.frozen:
	}
	must(t, try(*s.Archive, 1))
	wake := func() { thaw(); t.Log(<-ended) }
	if way == "get" {
		s.moveOn(wake)
		return true
	}
	_, err := s.Remove(t.Context(), []string{"/src/[abt]*", "/src/d/*"}, RemoveOptions{})
	must(t, err)
	if wake(); s.status().Files != 0 {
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
				s.put("src")
				s.get("/src", "out", GetOptions{Touch: true})
				id := s.submit(Transfer{Sources: []string{"/src"}, Dest: s.at("out"), Get: &GetOptions{Overwrite: true}}, SubmitOptions{})
				drain := s.workWith("first", first)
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
				if _, err := s.WaitJob(ctx, id, WaitOptions{}); err == nil {
					if n < 8 {
						t.Errorf("the job ended before its mover had asked %d times", n)
					}
					return
				}
				if cancel {
					must(t, s.CancelJob(t.Context(), id))
				}
				s.work("second", nil)
				_, err := s.WaitJob(t.Context(), id, WaitOptions{})
				must(t, err)
				s.moveOn(func() { thaw(); drain() })
			})
		}
	}
}

func TestAJobThatFailsLeavesNoTemporaryFile(t *testing.T) {
	s := gangSite(t)
	s.write("src/large", 12_000_000)
	s.put("src/large")
	id := s.submit(Transfer{Sources: []string{"/large"}, Dest: s.at("out"), Get: new(GetOptions)}, SubmitOptions{})
	s.stopAfter(2, id)
	_, err := s.Move(t.Context(), []string{"/large"}, "/elsewhere", MoveOptions{})
	must(t, err)
	s.work("second", nil)
	if s.await(id, os.ErrNotExist); len(s.files("out")) > 0 {
		t.Errorf("left over: %q", s.files("out"))
	}
}

func TestPartsOfNoJobDoNotKeepAKeyInUse(t *testing.T) {
	s := gangSite(t)
	s.write("src/large", 12_000_000)
	id := s.submit(Transfer{Sources: []string{s.at("src/large")}, Dest: "/", Put: new(PutOptions)}, SubmitOptions{})
	s.stopAfter(3, id)
	must(t, s.CancelJob(t.Context(), id))
	drain := s.work("second", nil)
	_, err := s.WaitJob(t.Context(), id, WaitOptions{})
	must(t, err)
	drain()
	_, err = s.RotateKey(t.Context(), KeyOptions{})
	must(t, err)
	s.restart(0, nil)
	_, err = s.Reseal(t.Context(), report.Watch{})
	must(t, err)
}

func TestAnOrderOfVeryManySourcesCanBeReadBack(t *testing.T) {
	s, id := newSite(t, small, 6), catalog.NewJobID()
	sources := slices.Repeat([]string{"x"}, 140_000)
	must(t, s.catalog.Order(id).Write(t.Context(), &catalog.Order{Sources: sources}))
	if order, err := s.catalog.Order(id).Read(t.Context()); err != nil || len(order.Sources) != len(sources) {
		t.Error(err)
	}
}
