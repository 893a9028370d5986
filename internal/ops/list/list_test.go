package list_test

import (
	"context"
	"errors"
	"io/fs"
	"testing"

	"nlda/internal/dev/archivetest"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/list"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func TestStatReportsNoLossOfAFileThatIsBeingDestroyed(t *testing.T) {
	archivetest.NewChangeable(t).AsStage().EachStep(t, func(s *archivetest.Site, step int) bool {
		reached, err := s.Paused(step, func(ctx context.Context, victim *archivetest.Site) error {
			return archivetest.Err(list.Stat(ctx, victim.Handle, "/src/a"))
		}, func() {
			s.Remove("/src/a")
			s.Collect(gc.Options{EmptyTrash: true})
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			t.Error(err)
		}
		return reached
	})
}
