// Package browse builds listings that the archive has no single call for: sorted ones, those that end at a depth, and sums by directory.
// It uses only calls that every daemon has, and a bounded amount of memory.
//
// It never makes one call from inside another. The outer call would hold a slot of the daemon while the inner one waits for a slot.
package browse

import (
	"context"
	"errors"
	"io/fs"
	"strings"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/core/report"
)

// Archive has the calls that listings are built from.
type Archive interface {
	List(ctx context.Context, sources []string, opts fta.ListOptions, visit func(fta.Info) error) error
	ListTerms(ctx context.Context, sources []string, watch fta.Watch, visit func(fta.Info) error) error
	Usage(ctx context.Context, sources []string, watch fta.Watch, visit func(fta.Usage) error) error
}

// Browser makes the calls of one command, and gives them one outcome. Its methods return only the errors that end the command. A path
// that fails is an event, and counts towards Result.
type Browser struct {
	archive Archive
	watch   fta.Watch
	noGlob  bool

	found    bool  // some source exists
	failures int64 // of all calls
	// damage is the error of a call that met lost data or lacked a key, and failure that of any other call in which paths failed.
	damage, failure error
}

// New returns a browser that reports to a watch. With noGlob it takes each source literally.
func New(archive Archive, watch fta.Watch, noGlob bool) *Browser {
	return &Browser{archive: archive, watch: watch, noGlob: noGlob}
}

// call makes a call, and keeps its error for Result if that only sums up the paths that have failed.
func (b *Browser) call(do func(fta.Watch) error) error {
	before, onlyForbidden := b.failures, true
	err := do(fta.Watch{OnEvent: func(e fta.Event) {
		if e.Kind == fta.EventFailed {
			b.failures++
			// An event from a daemon has only the text of its error.
			onlyForbidden = onlyForbidden && e.Err != nil && strings.HasSuffix(e.Err.Error(), report.ErrForbidden.Error())
		}
		b.watch.OnEvent(e)
	}})
	switch {
	case b.failures == before:
		return err
	case errors.Is(err, fault.Lost) || errors.Is(err, fault.Denied) && !onlyForbidden:
		b.damage = worse(b.damage, err)
	case errors.Is(err, fault.Denied) || errors.Is(err, fault.Partial) || errors.Is(err, fs.ErrNotExist):
		b.failure = worse(b.failure, err)
	default:
		return err
	}
	return nil
}

// worse returns the error whose kind takes precedence. kept may be nil.
func worse(kept, err error) error {
	if kept == nil || fault.KindOf(err) < fault.KindOf(kept) {
		return err
	}
	return kept
}

// Result returns the command's error, given the one that has ended it, if any.
func (b *Browser) Result(err error) error {
	switch {
	case b.damage != nil && err != nil:
		return fault.Errorf(b.damage, "%s; and %w", b.damage.Error(), err)
	case b.damage != nil:
		return b.damage
	case err != nil:
		return err
	case b.failures > 0 && b.found:
		return fault.Errorf(fault.Partial, "%s failed", report.Plural(b.failures, "file", "files"))
	}
	return b.failure
}

// EachSource calls visit for each entry that a path or a glob names. visit may use the browser.
func (b *Browser) EachSource(ctx context.Context, source string, visit func(fta.Info) error) error {
	matches := newSorter()
	defer matches.close()
	err := b.call(func(w fta.Watch) error {
		return b.archive.List(ctx, []string{source}, fta.ListOptions{Watch: w, Self: true, NoGlob: b.noGlob}, func(info fta.Info) error {
			b.found = true
			return matches.add(matches.nextKey(), fta.Trashed{Info: info})
		})
	})
	if err != nil {
		return err
	}
	return matches.each(ctx, func(t fta.Trashed) error { return visit(t.Info) })
}

// sizes returns the usage of those of some directories that can be counted, by path.
func (b *Browser) sizes(ctx context.Context, dirs []string) (map[string]fta.Usage, error) {
	sizes := map[string]fta.Usage{}
	if len(dirs) == 0 {
		return sizes, nil
	}
	err := b.call(func(w fta.Watch) error {
		return b.archive.Usage(ctx, dirs, w, func(u fta.Usage) error {
			sizes[u.Path] = u
			return nil
		})
	})
	return sizes, err
}
