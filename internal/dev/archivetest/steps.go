package archivetest

import (
	"context"
	"errors"
	"maps"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/keys"
	"nlda/internal/ops/put"
	"nlda/internal/store/faulttest"
	"nlda/internal/store/memstore"
)

// Action is something that a process does to an archive.
type Action func(context.Context, *Site) error

// PauseAt runs an action as another process would, pauses it at step at, calls meanwhile, and lets it go on. If the action has fewer
// steps, meanwhile is called after it. PauseAt returns the action's error.
func (s *Site) PauseAt(at int, act Action, meanwhile func()) error {
	paused, wake := make(chan struct{}), make(chan struct{})
	pause := sync.OnceFunc(func() { close(paused) })
	victim := s.Another(at, func(step int, _ string) error {
		if step >= at {
			pause()
			<-wake
		}
		return nil
	})
	done := make(chan error, 1)
	go func() {
		done <- errors.Join(act(s.T.Context(), victim), victim.Close())
		pause()
	}()
	<-paused
	func() {
		defer close(wake)
		meanwhile()
	}()
	return <-done
}

// Stage is an archive that is copied afresh for each step of a test. Want has the contents of its files, by path.
type Stage struct {
	*Site
	Want map[string]string

	rows *memstore.Table
}

// NewStage returns a stage with something of all that gc deals with: files to keep, files in the trash, and the local directory new
// to be put.
func NewStage(t *testing.T) Stage { return NewStageInFormat(t, 0) }

// NewStageInFormat is like NewStage, for one of the catalog's formats.
func NewStageInFormat(t *testing.T, format int) Stage {
	s := newIn(t, treetest.QuickDir(t), Tiny, 4, format)
	s.Write("src/keep/large", 50_000)
	s.Write("src/keep/small", 500)
	s.Write("src/old/junk", 90_000)
	s.Write("src/old/wanted", 300)
	s.Put("src")
	s.Write("new/sub/file", 60_000)
	s.Remove("/src/old")
	want := s.Contents()
	rows := s.rowsInMemory()
	treetest.Must(t, s.Close())
	return Stage{s, want, rows}
}

// EachStep calls try with a fresh copy of the archive and each step in turn, until try reports that the step was not reached. With
// -short it skips most steps, so that the tests are quick enough under the race detector.
func (st Stage) EachStep(t *testing.T, try func(s *Site, step int) (reached bool)) {
	st.EveryNthStep(t, 1, try)
}

// AsStage makes a stage of a site, as it is now.
func (s *Site) AsStage() Stage {
	copied := &Site{T: s.T, Dir: treetest.QuickDir(s.T)}
	s.Offline(func() error { return os.CopyFS(copied.Dir, os.DirFS(s.Dir)) })
	return Stage{Site: copied, rows: s.rowsInMemory()}
}

// CopyTo replaces the archive of a closed site with a copy of the stage's, for the nth of many runs. One run in nine has its catalog
// in SQLite. The others have it in memory, which gives the same steps for about half the work.
func (st Stage) CopyTo(s *Site, n int) {
	treetest.Must(s.T, errors.Join(os.RemoveAll(s.At("archive")), os.CopyFS(s.At("archive/disks"), os.DirFS(st.At("archive/disks"))),
		os.WriteFile(s.At("archive/fta.toml"), st.Read("archive/fta.toml"), 0o644), os.WriteFile(s.At("archive/keyring"), st.Read("archive/keyring"), 0o600)))
	if n%9 == 0 {
		treetest.Must(s.T, os.CopyFS(s.At("archive/catalog"), os.DirFS(st.At("archive/catalog"))))
	} else {
		s.keepInMemory(st.rows)
	}
}

// EveryNthStep is EachStep for one step in so many.
func (st Stage) EveryNthStep(t *testing.T, stride int, try func(s *Site, step int) (reached bool)) {
	t.Parallel() // much of the time goes to waiting for leases
	s := &Site{T: t, Dir: treetest.QuickDir(t)}
	treetest.Must(t, os.CopyFS(s.At("new"), os.DirFS(st.At("new"))))
	if testing.Short() {
		stride *= 9
	}
	for step, reached := 1, true; reached; step += stride {
		st.CopyTo(s, step/stride)
		s.Restart(0, nil)
		func() {
			defer func() {
				treetest.Must(t, s.Close())
				if t.Failed() {
					t.Logf("at step %d", step)
				}
			}()
			reached = try(s, step)
		}()
		if t.Failed() || !reached && step < 5 {
			t.Fatalf("it ended at step %d", step)
		}
	}
}

// With returns what the archive should hold after some changes. Empty contents remove a file.
func (st Stage) With(changes map[string]string) map[string]string {
	want := maps.Clone(st.Want)
	maps.Copy(want, changes)
	maps.DeleteFunc(want, func(_, data string) bool { return data == "" })
	return want
}

// Paused is PauseAt that also reports whether the step was reached.
func (s *Site) Paused(step int, act Action, meanwhile func()) (reached bool, err error) {
	var ended atomic.Bool
	err = s.PauseAt(step, func(ctx context.Context, victim *Site) error {
		defer ended.Store(true)
		return act(ctx, victim)
	}, func() {
		reached = !ended.Load()
		meanwhile()
	})
	return reached, err
}

// Crashed runs an action in a process that loses power at a step, and opens the archive anew.
func (s *Site) Crashed(step int, act Action) (reached bool) {
	return s.CrashedAmong(step, func(string) bool { return true }, act)
}

// CrashedAmong is like Crashed, but counts only the steps for which counts returns true.
func (s *Site) CrashedAmong(step int, counts func(op string) bool, act Action) (reached bool) {
	var steps atomic.Int64
	victim := s.Another(step, func(_ int, op string) error {
		if counts(op) {
			steps.Add(1)
		}
		return FailingFrom(step)(int(steps.Load()), op)
	})
	if err := act(s.T.Context(), victim); errors.Is(err, fault.Lost) {
		s.T.Errorf("a crash was reported as %v", err)
	}
	treetest.Must(s.T, errors.Join(victim.Close(), victim.Machine.LosePower()))
	s.Restart(0, nil)
	return steps.Load() >= int64(step)
}

// FailingFrom returns a hook that fails every step from some step on.
func FailingFrom(first int) func(int, string) error {
	return func(step int, _ string) error {
		if step >= first {
			return faulttest.ErrInjected
		}
		return nil
	}
}

// EmptyTrash is the Action of a gc that destroys all that it can.
func EmptyTrash(ctx context.Context, s *Site) error {
	_, err := gc.Collect(ctx, s.Handle, gc.Options{EmptyTrash: true})
	return err
}

// PutNew is the Action that puts the local directory new.
func PutNew(ctx context.Context, s *Site) error {
	_, err := s.TryPut(ctx, "new", put.Options{})
	return err
}

// ResealAndRetire is the Action that reseals the archive, and retires all keys but the last.
func ResealAndRetire(ctx context.Context, s *Site) error {
	old := s.Stripes().Ring.Keys()
	if _, err := keys.Reseal(ctx, s.Handle, report.Watch{}); err != nil {
		return err
	}
	for _, id := range old[:len(old)-1] {
		if err := keys.Retire(ctx, s.Handle, id.String(), keys.Options{}); err != nil {
			return err
		}
	}
	return nil
}
