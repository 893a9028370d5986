package fta

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/store/faulttest"
)

// stage is an archive with something of everything that a collector deals with, to be copied for each step of a test.
type stage struct {
	*site
	want map[string]string
}

func newStage(t *testing.T) stage {
	s := &site{t: t, dir: quickDir(t)}
	_, err := Init(t.Context(), InitOptions{Dir: s.at("archive"), Disks: 4, Geometry: tiny})
	must(t, err)
	s.restart(0, nil)
	s.write("src/keep/large", 50_000)
	s.write("src/keep/small", 500)
	s.write("src/old/junk", 90_000)
	s.write("src/old/wanted", 300)
	s.put("src")
	s.write("new/sub/file", 60_000)
	s.remove("/src/old")
	want := s.contents()
	must(t, s.Close())
	return stage{s, want}
}

// quickDir is in memory if it can be, since these tests sync a catalog many thousand times.
func quickDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "fta-test-") //nolint:usetesting // which has no way to choose the place
	if err != nil {
		return treetest.TempDir(t)
	}
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return dir
}

// eachStep calls try with a fresh copy of the archive and each step in turn, until it says that the step was not reached.
// With -short it leaves most out, which is for the race detector's sake.
func (st stage) eachStep(t *testing.T, try func(s *site, step int) (reached bool)) {
	st.everyNthStep(t, 1, try)
}

// stage makes a stage of a site, as it is now.
func (s *site) stage() stage {
	copied := &site{t: s.t, dir: quickDir(s.t)}
	s.offline(func() error { return os.CopyFS(copied.dir, os.DirFS(s.dir)) })
	return stage{site: copied}
}

func (st stage) everyNthStep(t *testing.T, stride int, try func(s *site, step int) (reached bool)) {
	t.Parallel() // much of the time goes to waiting for leases
	s := &site{t: t, dir: quickDir(t)}
	must(t, os.CopyFS(s.at("new"), os.DirFS(st.at("new"))))
	if testing.Short() {
		stride *= 9
	}
	for step, reached := 1, true; reached; step += stride {
		must(t, errors.Join(os.RemoveAll(s.at("archive")), os.CopyFS(s.at("archive"), os.DirFS(st.at("archive"))), os.Chmod(s.at("archive/keyring"), 0o600)))
		s.Archive = nil
		s.restart(0, nil)
		func() {
			defer func() {
				if must(t, s.Close()); t.Failed() {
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

func (st stage) with(changes map[string]string) map[string]string {
	want := maps.Clone(st.want)
	maps.Copy(want, changes)
	maps.DeleteFunc(want, func(_, data string) bool { return data == "" })
	return want
}

// paused is pauseAt that also reports whether the step was reached.
func (s *site) paused(step int, act action, meanwhile func()) (reached bool, err error) {
	var ended atomic.Bool
	err = s.pauseAt(step, func(ctx context.Context, victim *site) error {
		defer ended.Store(true)
		return act(ctx, victim)
	}, func() {
		reached = !ended.Load()
		meanwhile()
	})
	return reached, err
}

// crashed runs an action in a process that loses power at a step, and opens the archive anew.
func (s *site) crashed(step int, act action) (reached bool) {
	return s.crashedAmong(step, func(string) bool { return true }, act)
}

// crashedAmong is crashed, if only the steps count that counts agrees to.
func (s *site) crashedAmong(step int, counts func(op string) bool, act action) (reached bool) {
	var steps atomic.Int64
	victim := s.another(step, func(_ int, op string) error {
		if counts(op) {
			steps.Add(1)
		}
		return failingFrom(step)(int(steps.Load()), op)
	})
	if err := act(s.t.Context(), victim); errors.Is(err, ErrLost) {
		s.t.Errorf("a crash was reported as %v", err)
	}
	must(s.t, errors.Join(victim.Close(), victim.machine.LosePower()))
	s.restart(0, nil)
	return steps.Load() >= int64(step)
}

func failingFrom(first int) func(int, string) error {
	return func(step int, _ string) error {
		if step >= first {
			return faulttest.ErrInjected
		}
		return nil
	}
}

func emptyTrash(ctx context.Context, s *site) error {
	_, err := s.Collect(ctx, CollectOptions{EmptyTrash: true, Unclaimed: true})
	return err
}

func putNew(ctx context.Context, s *site) error {
	_, err := s.tryPut(ctx, "new", PutOptions{})
	return err
}

func TestAWriterPausedAtEveryStepWhileGCRuns(t *testing.T) {
	st := newStage(t)
	want := st.with(map[string]string{"/new/sub/file": string(st.read("new/sub/file"))})
	st.eachStep(t, func(s *site, step int) bool {
		reached, err := s.paused(step, putNew, func() { s.expect(nil, emptyTrash(t.Context(), s)) })
		if err != nil { // it may lose its own work, but must say so
			s.contents()
			s.put("new")
		}
		s.expectContents(want)
		s.expectEmptiable()
		return reached
	})
}

func TestGCPausedAtEveryStepWhileOthersRun(t *testing.T) {
	st := newStage(t)
	st.eachStep(t, func(s *site, step int) bool {
		want := st.with(map[string]string{"/new/sub/file": string(st.read("new/sub/file")), "/src/keep/small": "", "/new/small": st.want["/src/keep/small"]})
		reached, err := s.paused(step, emptyTrash, func() {
			s.put("new")
			s.rename("/src/keep/small", "/new/small")
			if s.tryUndelete("/src/old/wanted", UndeleteOptions{As: "/saved"}) == nil {
				want["/saved"] = string(st.read("src/old/wanted"))
			}
			if step%2 == 0 {
				s.expect(nil, emptyTrash(t.Context(), s))
			}
		})
		if errors.Is(err, ErrLost) {
			t.Errorf("gc: %v", err)
		}
		s.expectContents(want)
		s.expectEmptiable()
		return reached
	})
}

func TestGCCrashedAtEveryStep(t *testing.T) {
	st := newStage(t)
	st.eachStep(t, func(s *site, step int) bool {
		reached := s.crashed(step, emptyTrash)
		s.expectContents(st.want)
		s.expect(nil, emptyTrash(t.Context(), s))
		if checked, err := s.Check(t.Context(), report.Watch{}); err != nil || checked.GarbageBytes != 0 || len(s.trash()) != 0 {
			t.Errorf("after a rerun the check finds %+v, %v", checked, err)
		}
		s.expectContents(st.want)
		return reached
	})
}

func TestAMoveCrashedOrPausedAtEveryStep(t *testing.T) {
	st := newStage(t)
	move := func(ctx context.Context, s *site) error { return s.tryRename(ctx, "/src/keep", "/kept") }
	moved := st.with(map[string]string{
		"/src/keep/large": "", "/src/keep/small": "", "/kept/large": st.want["/src/keep/large"], "/kept/small": st.want["/src/keep/small"],
	})
	t.Run("crashed", func(t *testing.T) {
		st.eachStep(t, func(s *site, step int) bool {
			reached := s.crashed(step, move)
			if got := s.contents(); !maps.Equal(got, st.want) && !maps.Equal(got, moved) {
				t.Errorf("the move is half done")
			}
			s.expect(nil, emptyTrash(t.Context(), s))
			s.expect(nil, move(t.Context(), s))
			s.expectContents(moved)
			return reached
		})
	})
	t.Run("overtaken", func(t *testing.T) { // what it moves is destroyed before it wakes, and must stay so
		st.eachStep(t, func(s *site, step int) bool {
			reached, _ := s.paused(step, move, func() { s.restart(0, nil); s.expectEmptiable() })
			s.expectContents(map[string]string{})
			return reached
		})
	})
	t.Run("crossed", func(t *testing.T) { // two directories must not end up inside each other
		st.eachStep(t, func(s *site, step int) bool {
			must(t, s.Mkdir(t.Context(), "/other"))
			inward := func(ctx context.Context, s *site) error { return s.tryRename(ctx, "/src", "/other/src") }
			reached, _ := s.paused(step, inward, func() {
				if err := s.tryRename(t.Context(), "/other", "/src/keep/other"); err != nil && !errors.Is(err, fs.ErrNotExist) {
					t.Log(err)
				}
			})
			s.expect(nil, emptyTrash(t.Context(), s))
			found := 0
			for path, data := range s.contents() {
				if data == st.want[path[strings.LastIndex(path, "/src/keep/"):]] {
					found++
				}
			}
			if found != 2 {
				t.Errorf("%d of the 2 files are left", found)
			}
			return reached
		})
	})
}

func TestAPutPausedAtEveryStepWhileItsDirectoryGoes(t *testing.T) {
	st := newStage(t)
	st.eachStep(t, func(s *site, step int) bool {
		s.put("new")
		force := func(ctx context.Context, s *site) error {
			_, err := s.tryPut(ctx, "new", PutOptions{Force: true})
			return err
		}
		reached, err := s.paused(step, force, func() {
			if step%2 == 0 {
				s.rename("/new/sub", "/away")
			} else {
				s.remove("/new")
				s.expect(nil, emptyTrash(t.Context(), s))
			}
		})
		if errors.Is(err, ErrLost) {
			t.Errorf("put: %v", err)
		}
		s.contents() // whose check fails if a directory has two parents
		s.expectEmptiable()
		return reached
	})
}

func resealAndRetire(ctx context.Context, s *site) error {
	old := s.stripes.Ring.Keys()
	if _, err := s.Reseal(ctx, report.Watch{}); err != nil {
		return err
	}
	for _, id := range old[:len(old)-1] {
		if err := s.RetireKey(ctx, id.String(), KeyOptions{}); err != nil {
			return err
		}
	}
	return nil
}

func (s *site) rotate() {
	_, err := s.RotateKey(s.t.Context(), KeyOptions{})
	must(s.t, err)
	s.restart(0, nil)
}

func TestKeyRotationCrashedAtEveryWrite(t *testing.T) {
	st := newStage(t)
	st.eachStep(t, func(s *site, step int) bool {
		s.rotate()
		// Most of its steps are reads, and a crash at one leaves what a crash at the next write does.
		reached := s.crashedAmong(step, func(op string) bool { return op != "get" && op != "scan" }, resealAndRetire)
		s.expectContents(st.want)
		s.expect(nil, resealAndRetire(t.Context(), s))
		s.restart(0, nil)
		if keys, err := s.Keys(t.Context()); err != nil || len(keys) != 1 {
			t.Errorf("the keys are %+v, %v", keys, err)
		}
		s.expect(nil, s.tryUndelete("/src/old", UndeleteOptions{}))
		if got := s.contents(); len(got) != 4 || got["/src/old/junk"] != string(st.read("src/old/junk")) {
			t.Errorf("with the new key alone there are %d files", len(got))
		}
		return reached
	})
}

func TestAWriterPausedAtEveryStepWhileItsKeyIsRetired(t *testing.T) {
	st := newStage(t)
	want := st.with(map[string]string{"/new/sub/file": string(st.read("new/sub/file"))})
	st.eachStep(t, func(s *site, step int) bool {
		reached, err := s.paused(step, putNew, func() {
			s.rotate()
			// A renewal that was already on its way makes the writer look alive, once.
			if err := resealAndRetire(t.Context(), s); errors.Is(err, ErrUnavailable) {
				s.expect(nil, resealAndRetire(t.Context(), s))
			} else {
				s.expect(nil, err)
			}
		})
		if s.restart(0, nil); err != nil {
			s.put("new")
		}
		s.expectContents(want)
		s.collect(CollectOptions{})
		return reached
	})
}

func TestAWriterPausedAtEveryStepWhileItsDisksDrain(t *testing.T) {
	newStage(t).eachStep(t, func(s *site, step int) bool {
		s.addDisks(AddOptions{Count: 2})
		reached, err := s.paused(step, putNew, func() {
			_, err := s.DrainDisks(t.Context(), []string{"0", "1"}, DrainOptions{})
			must(t, err)
		})
		if disks := s.status().Disks; err != nil || disks[0].Shards+disks[1].Shards != 0 {
			t.Errorf("the put gave %v, and left %+v", err, disks[:2])
		}
		return reached
	})
}
