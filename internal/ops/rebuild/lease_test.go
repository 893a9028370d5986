package rebuild_test

import (
	"context"
	"errors"
	"os"
	"sync"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/rebuild"
)

// newSiteOfTwoDirs stores the directories /new/a and /new/b, and returns what the archive has after moveAndRemove.
func newSiteOfTwoDirs(t *testing.T) (s *archivetest.Site, want map[string]string) {
	s = archivetest.NewQuick(t, archivetest.Tiny, 4)
	kept := s.Write("new/a/kept", 100)
	s.Write("new/b/removed", 100)
	s.Put("new")
	return s, map[string]string{"/moved/kept": string(kept)}
}

func moveAndRemove(s *archivetest.Site) {
	s.Rename("/new/a", "/moved")
	s.Remove("/new/b/removed")
}

// afterLastRenewal runs a command again if it gives way, as it does if the paused process was just renewing its lease.
func afterLastRenewal(command func() error) error {
	if err := command(); !errors.Is(err, fault.Unavailable) {
		return err
	}
	return command()
}

// expectDoneOrShutOut checks how the paused process has ended. If it was shut out it may have left a row pending, like any mend that
// is stopped, so this runs one more.
func expectDoneOrShutOut(s *archivetest.Site, err error) {
	if errors.Is(err, fault.Unavailable) {
		_, err = rebuild.Mend(s.T.Context(), s.Handle, report.Watch{})
	}
	s.Expect(nil, err)
}

func TestAPausedMendEntersNoNameOnceAnotherHasRun(t *testing.T) {
	s, want := newSiteOfTwoDirs(t)
	s.SpoilEntry("/new/b/removed")
	for _, row := range s.AllRows() { // both copies of the directory's entry
		if held, _ := s.Catalog().WasEntryNamed(row, "a"); held {
			s.SetRow(row, archivetest.Flipped(row.Value, 30))
		}
	}
	mend := func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(rebuild.Mend(ctx, s.Handle, report.Watch{}))
	}
	s.AsStage().EveryNthStep(t, 7, func(s *archivetest.Site, step int) bool {
		reached, err := s.Paused(step, mend, func() {
			s.Expect(nil, afterLastRenewal(func() error { return mend(t.Context(), s) }))
			moveAndRemove(s)
		})
		expectDoneOrShutOut(s, err)
		s.ExpectContents(want)
		return reached
	})
}

// whilePaused pauses a rebuild at a step, runs another, and then moveAndRemove. It reports whether the step was reached.
func whilePaused(s *archivetest.Site, step int, opts rebuild.Options) (reached bool) {
	paused, wake, done := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	pause := sync.OnceFunc(func() { close(paused) })
	victim := (&archivetest.Site{T: s.T, Dir: s.Dir}).FaultyBackends(step, func(at int, _ string) error {
		if at >= step {
			pause()
			<-wake
		}
		return nil
	})
	go func() {
		done <- archivetest.Err(rebuild.CatalogOn(s.T.Context(), victim, opts))
		pause()
	}()
	<-paused
	reached = len(done) == 0
	func() {
		defer close(wake)
		// A rebuild is refused as invalid if the other has already finished.
		if err := afterLastRenewal(func() error { return archivetest.Err(s.Rebuild(opts)) }); !errors.Is(err, fault.Invalid) {
			s.Expect(nil, err)
		}
		s.Restart(0, nil)
		moveAndRemove(s)
	}()
	if err := <-done; !errors.Is(err, fault.Invalid) {
		expectDoneOrShutOut(s, err)
	}
	return reached
}

func TestAPausedRebuildEntersNoNameOnceAnotherHasRun(t *testing.T) {
	s, want := newSiteOfTwoDirs(t)
	s.AsStage().EveryNthStep(t, 5, func(s *archivetest.Site, step int) bool {
		treetest.Must(t, errors.Join(s.Close(), os.RemoveAll(s.At("archive/catalog"))))
		reached := whilePaused(s, step, rebuild.Options{})
		s.ExpectContents(want)
		return reached
	})
}

func TestAPausedMergeBringsNothingBackOnceAnotherHasRun(t *testing.T) {
	s := archivetest.New(t, archivetest.Tiny, 4)
	kept := s.Write("new/a/kept", 100)
	s.Write("new/b/removed", 100)
	s.Put("new")
	s.BackUp("backup")
	later := s.Write("later", 100)
	s.Put("later")
	s.RestoreBackup("backup")
	want := map[string]string{"/moved/kept": string(kept), "/later": string(later)}
	s.AsStage().EveryNthStep(t, 7, func(s *archivetest.Site, step int) bool {
		reached := whilePaused(s, step, rebuild.Options{Merge: true})
		s.ExpectContents(want)
		return reached
	})
}
