package ops_test

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"strings"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/check"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/health"
	"nlda/internal/ops/keys"
	"nlda/internal/ops/put"
	"nlda/internal/ops/setup"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func TestAWriterPausedAtEveryStepWhileGCRuns(t *testing.T) {
	st := archivetest.NewStage(t)
	want := st.With(map[string]string{"/new/sub/file": string(st.Read("new/sub/file"))})
	st.EachStep(t, func(s *archivetest.Site, step int) bool {
		reached, err := s.Paused(step, archivetest.PutNew, func() { s.Expect(nil, archivetest.EmptyTrash(t.Context(), s)) })
		if err != nil { // the operation may lose its own work, but must then return an error
			s.Contents()
			s.Put("new")
		}
		s.ExpectContents(want)
		s.ExpectEmptiable()
		return reached
	})
}

func TestGCPausedAtEveryStepWhileOthersRun(t *testing.T) {
	st := archivetest.NewStage(t)
	st.EachStep(t, func(s *archivetest.Site, step int) bool {
		want := st.With(map[string]string{"/new/sub/file": string(st.Read("new/sub/file")), "/src/keep/small": "", "/new/small": st.Want["/src/keep/small"]})
		reached, err := s.Paused(step, archivetest.EmptyTrash, func() {
			s.Put("new")
			s.Rename("/src/keep/small", "/new/small")
			if s.TryUndelete("/src/old/wanted", edit.UndeleteOptions{As: "/saved"}) == nil {
				want["/saved"] = string(st.Read("src/old/wanted"))
			}
			if step%2 == 0 {
				s.Expect(nil, archivetest.EmptyTrash(t.Context(), s))
			}
		})
		if errors.Is(err, fault.Lost) {
			t.Errorf("gc: %v", err)
		}
		s.ExpectContents(want)
		s.ExpectEmptiable()
		return reached
	})
}

func TestGCCrashedAtEveryStep(t *testing.T) {
	st := archivetest.NewStage(t)
	st.EachStep(t, func(s *archivetest.Site, step int) bool {
		reached := s.Crashed(step, archivetest.EmptyTrash)
		s.ExpectContents(st.Want)
		s.Expect(nil, archivetest.EmptyTrash(t.Context(), s))
		if checked, err := check.Run(t.Context(), s.Handle, report.Watch{}); err != nil || checked.GarbageBytes != 0 || len(s.Trash()) != 0 {
			t.Errorf("after a rerun the check finds %+v, %v", checked, err)
		}
		s.ExpectContents(st.Want)
		return reached
	})
}

func TestAMoveCrashedOrPausedAtEveryStep(t *testing.T) {
	st := archivetest.NewStage(t)
	move := func(ctx context.Context, s *archivetest.Site) error { return s.TryRename(ctx, "/src/keep", "/kept") }
	moved := st.With(map[string]string{
		"/src/keep/large": "", "/src/keep/small": "", "/kept/large": st.Want["/src/keep/large"], "/kept/small": st.Want["/src/keep/small"],
	})
	t.Run("crashed", func(t *testing.T) {
		st.EachStep(t, func(s *archivetest.Site, step int) bool {
			reached := s.Crashed(step, move)
			if got := s.Contents(); !maps.Equal(got, st.Want) && !maps.Equal(got, moved) {
				t.Errorf("the move is half done")
			}
			s.Expect(nil, archivetest.EmptyTrash(t.Context(), s))
			s.Expect(nil, move(t.Context(), s))
			s.ExpectContents(moved)
			return reached
		})
	})
	// What the paused move is moving is destroyed before it resumes, and must stay destroyed.
	t.Run("overtaken", func(t *testing.T) {
		st.EachStep(t, func(s *archivetest.Site, step int) bool {
			reached, _ := s.Paused(step, move, func() { s.Restart(0, nil); s.ExpectEmptiable() })
			s.ExpectContents(map[string]string{})
			return reached
		})
	})
	t.Run("crossed", func(t *testing.T) { // two directories must not end up inside each other
		st.EachStep(t, func(s *archivetest.Site, step int) bool {
			treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/other"))
			inward := func(ctx context.Context, s *archivetest.Site) error { return s.TryRename(ctx, "/src", "/other/src") }
			reached, _ := s.Paused(step, inward, func() {
				if err := s.TryRename(t.Context(), "/other", "/src/keep/other"); err != nil && !errors.Is(err, fs.ErrNotExist) {
					t.Log(err)
				}
			})
			s.Expect(nil, archivetest.EmptyTrash(t.Context(), s))
			found := 0
			for path, data := range s.Contents() {
				if data == st.Want[path[strings.LastIndex(path, "/src/keep/"):]] {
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
	st := archivetest.NewStage(t)
	st.EachStep(t, func(s *archivetest.Site, step int) bool {
		s.Put("new")
		force := func(ctx context.Context, s *archivetest.Site) error {
			_, err := s.TryPut(ctx, "new", put.Options{Force: true})
			return err
		}
		reached, err := s.Paused(step, force, func() {
			if step%2 == 0 {
				s.Rename("/new/sub", "/away")
			} else {
				s.Remove("/new")
				s.Expect(nil, archivetest.EmptyTrash(t.Context(), s))
			}
		})
		if errors.Is(err, fault.Lost) {
			t.Errorf("put: %v", err)
		}
		s.Contents() // this also checks that no directory has two parents
		s.ExpectEmptiable()
		return reached
	})
}

func TestKeyRotationCrashedAtEveryWrite(t *testing.T) {
	st := archivetest.NewStage(t)
	st.EachStep(t, func(s *archivetest.Site, step int) bool {
		s.Rotate()
		// Most steps of a reseal are reads. They are skipped, since a crash at a read leaves the same state as a crash at the next
		// write.
		reached := s.CrashedAmong(step, func(op string) bool { return op != "get" && op != "scan" }, archivetest.ResealAndRetire)
		s.ExpectContents(st.Want)
		s.Expect(nil, archivetest.ResealAndRetire(t.Context(), s))
		s.Restart(0, nil)
		if keys, err := keys.List(t.Context(), s.Handle); err != nil || len(keys) != 1 {
			t.Errorf("the keys are %+v, %v", keys, err)
		}
		s.Expect(nil, s.TryUndelete("/src/old", edit.UndeleteOptions{}))
		if got := s.Contents(); len(got) != 4 || got["/src/old/junk"] != string(st.Read("src/old/junk")) {
			t.Errorf("with the new key alone there are %d files", len(got))
		}
		return reached
	})
}

func TestAWriterPausedAtEveryStepWhileItsKeyIsRetired(t *testing.T) {
	st := archivetest.NewStage(t)
	want := st.With(map[string]string{"/new/sub/file": string(st.Read("new/sub/file"))})
	st.EachStep(t, func(s *archivetest.Site, step int) bool {
		reached, err := s.Paused(step, archivetest.PutNew, func() {
			s.Rotate()
			// A renewal that was already on its way makes the writer look alive, once.
			if err := archivetest.ResealAndRetire(t.Context(), s); errors.Is(err, fault.Unavailable) {
				s.Expect(nil, archivetest.ResealAndRetire(t.Context(), s))
			} else {
				s.Expect(nil, err)
			}
		})
		if s.Restart(0, nil); err != nil {
			s.Put("new")
		}
		s.ExpectContents(want)
		s.Collect(gc.Options{})
		return reached
	})
}

func TestAWriterPausedAtEveryStepWhileItsDisksDrain(t *testing.T) {
	archivetest.NewStage(t).EachStep(t, func(s *archivetest.Site, step int) bool {
		s.AddDisks(setup.AddOptions{Count: 2})
		reached, err := s.Paused(step, archivetest.PutNew, func() {
			_, err := health.DrainDisks(t.Context(), s.Handle, []string{"0", "1"}, health.DrainOptions{})
			treetest.Must(t, err)
		})
		if disks := s.Status().Disks; err != nil || disks[0].Shards+disks[1].Shards != 0 {
			t.Errorf("the put gave %v, and left %+v", err, disks[:2])
		}
		return reached
	})
}
