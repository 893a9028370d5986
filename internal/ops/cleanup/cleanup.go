// Package cleanup removes the local sources of a put, each once it has been read back from the archive.
//
// It is a second pass over the sources, after the put has been acknowledged. It takes nothing on the put's word, and so can be stopped
// and run again at any step.
package cleanup

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"sync"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/recall"
	"nlda/internal/core/report"
	"nlda/internal/core/scan"
	"nlda/internal/core/tree"
	"nlda/internal/stripes/revision"
)

// Archive is what a cleanup needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	Catalog() *catalog.Catalog
	Tree() tree.View
	User() access.User
	Reader() recall.Reader
	CheckCurrent(context.Context, revision.Reach) error
	CheckMayWrite() error
}

// After calls put, and then removes each file that it has stored or found stored. It removes nothing unless the put has run to its end.
func After(ctx context.Context, a Archive, watch report.Watch, settings scan.Settings,
	put func(report.Watch, scan.Settings) (report.Summary, error),
) (report.Summary, error) {
	spared := &spared{paths: spill.NewMap(spill.Budget)}
	defer spared.paths.Close()
	marks := a.Catalog().Daemons()
	mark, err := markOf(a, settings)
	var begun uint32
	if err == nil {
		begun, err = marks.LatestAttempt(ctx, mark)
	}
	if err != nil {
		return report.Summary{}, report.ExplainStop(ctx, err)
	} else if begun > 0 {
		settings.WasRemoved = archived(a)
	}
	missing := false
	stored, putErr := put(report.Watch{Meter: watch.Meter, OnEvent: func(e report.Event) {
		if e.Kind == report.EventFailed || e.Kind == report.EventKept {
			spared.add(e.Path)
			missing = missing || errors.Is(e.Err, fs.ErrNotExist)
		}
		if watch.OnEvent != nil {
			watch.OnEvent(e)
		}
	}}, settings)
	if putErr != nil && !errors.Is(putErr, fault.Partial) {
		return stored, putErr
	}
	c := &cleaner{archive: a, tally: report.NewTally(watch), spared: spared}
	c.tally.NoteSuccess()
	c.tally.Add(stored) // the files that have failed make the result a partial one
	if !missing {       // or the next run would take that source for one that this one has removed
		err = marks.NoteAttempt(ctx, mark, 1)
	}
	if err == nil {
		err = c.run(ctx, settings)
	}
	summary, err := c.tally.Result(ctx, cmp.Or(err, spared.err))
	if err == nil {
		_ = marks.ForgetAttempts(ctx, mark) // if it stays, the next run takes it away
	}
	return summary, err
}

// spared has the local paths that the put has failed or kept. It is safe for concurrent use.
type spared struct {
	mu    sync.Mutex
	paths *spill.Map
	err   error
}

func (s *spared) add(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err == nil {
		s.err = s.paths.Put("/"+path, []byte{1})
	}
}

// has is true of every path after an error.
func (s *spared) has(path string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	var found []byte
	if s.err == nil {
		found, s.err = s.paths.Get("/" + path)
	}
	return found != nil || s.err != nil
}
