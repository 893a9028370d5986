package upgrade_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/upgrade"
	"nlda/internal/stripes/revision"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func run(ctx context.Context, s *archivetest.Site) error {
	return archivetest.Err(upgrade.Run(ctx, s.Handle, upgrade.Options{}))
}

// expectUpgraded checks that the index is in use, and that gc by the index frees neither too much nor too little.
func expectUpgraded(s *archivetest.Site, want map[string]string) {
	if got := s.Status(); got.Format != 2 || got.Unindexed || got.Files != int64(len(want)) {
		s.T.Errorf("the status is %+v", got)
	}
	s.Collect(gc.Options{})
	s.Collect(gc.Options{EmptyTrash: true})
	s.ExpectContents(want)
}

func TestAnUpgradeCrashedAtEveryWriteCanBeRunAgain(t *testing.T) {
	st := archivetest.NewStageInFormat(t, 1)
	st.EachStep(t, func(s *archivetest.Site, step int) bool {
		reached := s.CrashedAmong(step, func(op string) bool { return op == "apply" }, run)
		if s.Collect(gc.Options{}); s.Status().Files != int64(len(st.Want)) {
			t.Errorf("the status is %+v", s.Status())
		}
		s.Put("new")
		s.Expect(nil, run(t.Context(), s))
		expectUpgraded(s, st.With(map[string]string{"/new/sub/file": string(st.Read("new/sub/file"))}))
		return reached
	})
}

func TestAPutPausedAtEveryStepOfAnUpgrade(t *testing.T) {
	st := archivetest.NewStageInFormat(t, 1)
	st.EveryNthStep(t, 2, func(s *archivetest.Site, step int) bool {
		reached, err := s.Paused(step, archivetest.PutNew, func() { s.Expect(nil, run(t.Context(), s)) })
		s.Expect(nil, err)
		expectUpgraded(s, st.With(map[string]string{"/new/sub/file": string(st.Read("new/sub/file"))}))
		return reached
	})
}

func TestAnUpgradeThatIsNotConfirmedChangesNothing(t *testing.T) {
	s := archivetest.NewInFormat(t, archivetest.Tiny, 4, 1)
	refusal := errors.New("no")
	did, err := upgrade.Run(t.Context(), s.Handle, upgrade.Options{Confirm: func() error { return refusal }})
	s.Expect(refusal, err)
	if s.Restart(0, nil); did != (upgrade.Summary{From: 1, Format: 1}) || s.Status().Format != 1 {
		t.Errorf("it did %+v, and the format is %d", did, s.Status().Format)
	}
}

func TestARecoveryKeepsTheFormat(t *testing.T) {
	archivetest.InEachFormat(t, func(t *testing.T, format int) {
		s := archivetest.NewInFormat(t, archivetest.Tiny, 4, 1)
		s.Write("src/file", 30_000)
		s.Put("src")
		want := s.Contents()
		s.BackUp("backup")
		if format == 2 {
			s.Expect(nil, run(t.Context(), s))
			s.RestoreBackup("backup")
			s.Expect(revision.ErrOutdated, archivetest.EmptyTrash(t.Context(), s))
			s.Merge()
			expectUpgraded(s, want)
		}
		s.LoseCatalog(rebuild.Options{}, nil)
		if got := s.Status(); got.Format != format || got.Unindexed {
			t.Errorf("after a rebuild the status is %+v", got)
		}
		s.ExpectContents(want)
	})
}

// Release 1 could leave such files, if it destroyed them while a disk was lost. gc by the index would never see them.
func TestTheFirstGCAfterAnUpgradeListsTheDisks(t *testing.T) {
	s := archivetest.NewInFormat(t, archivetest.Tiny, 4, 1)
	s.BackUp("backup")
	s.Write("src/file", 30_000)
	s.Put("src")
	s.RestoreBackup("backup")
	notes, err := filepath.Glob(s.At("archive/disks/*/note.*"))
	for _, note := range notes {
		err = errors.Join(err, os.Remove(note))
	}
	treetest.Must(t, err)
	s.Expect(nil, run(t.Context(), s))
	s.Expect(revision.ErrOutdated, archivetest.EmptyTrash(t.Context(), s))
}

// That gc runs two collections. The first can take days, and the second must not destroy what has gone to the trash meanwhile.
func TestTheFirstGCAfterAnUpgradeEmptiesTheTrashOnlyOnce(t *testing.T) {
	s := archivetest.NewInFormat(t, archivetest.Tiny, 4, 1)
	s.Write("src/ended/file", 100)
	s.Write("src/removed", 100)
	s.Put("src")
	s.Expect(nil, archivetest.Err(edit.SetTerms(t.Context(), s.Handle, "/src/ended", func(terms *quota.Terms) { terms.Ends = time.Now().Add(-time.Hour) })))
	s.Expect(nil, run(t.Context(), s))
	watch := report.Watch{OnEvent: func(e report.Event) {
		if e.Path == "/src/ended" && e.Kind == report.EventWarning {
			s.Remove("/src/removed")
		}
	}}
	did, err := gc.Collect(t.Context(), s.Handle, gc.Options{EmptyTrash: true, Watch: watch})
	if trash := s.Trash(); err != nil || did.Ended != 1 || len(trash) != 2 {
		t.Errorf("gc did %+v, and left %d items in the trash: %v", did, len(trash), err)
	}
}
