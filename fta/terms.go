package fta

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/dustin/go-humanize"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
)

// Terms are the limits on a directory and all below it. A zero field is no limit.
type Terms struct {
	// Bytes and Files are quotas, counted as by Usage: without the trash.
	Bytes, Files int64
	// Ends is when the directory stops taking files, and from when Collect moves it to the trash.
	Ends time.Time
}

func termsOf(t catalog.Terms) Terms {
	terms := Terms{Bytes: t.Bytes, Files: t.Files}
	if t.Ends != 0 {
		terms.Ends = time.Unix(t.Ends, 0)
	}
	return terms
}

// SetTerms changes the terms of a directory, and returns them as they then are. change may be called more than once.
func (a *Archive) SetTerms(ctx context.Context, path string, change func(*Terms)) (Terms, error) {
	return summarized(ctx, a, false, func() (Terms, error) { return a.setTerms(ctx, path, change) })
}

func (a *Archive) setTerms(ctx context.Context, path string, change func(*Terms)) (terms Terms, err error) {
	clean, err := pathname.Clean(path)
	if err != nil {
		return terms, err
	}
	trail, err := a.asAdmin().trailTo(ctx, clean)
	dir := trail[len(trail)-1]
	switch {
	case err != nil:
		return terms, fmt.Errorf("%s: %w", clean, err)
	case clean == "/" || !dir.Entry.IsDir():
		return terms, fault.Errorf(fault.Invalid, "%s: only a directory below the root can have a quota or a lifetime", clean)
	}
	edit := &catalog.Edit{Item: dir.Item, To: func(now *catalog.Entry) *catalog.Entry {
		terms = termsOf(now.Terms)
		if change(&terms); terms.Bytes < 0 || terms.Files < 0 {
			return now
		}
		next := *now
		if next.Terms = (catalog.Terms{Bytes: terms.Bytes, Files: terms.Files}); !terms.Ends.IsZero() {
			next.Terms.Ends = max(1, terms.Ends.Unix())
		}
		return &next
	}}
	switch err := a.catalog.Edit(ctx, edit); {
	case err != nil || edit.Done:
		return terms, err
	case terms.Bytes < 0 || terms.Files < 0:
		return terms, fault.Errorf(fault.Invalid, "a quota cannot be negative")
	}
	return terms, catalog.ErrRemoved
}

// ListTerms calls visit for each directory at or below the sources that has terms, in order of path. It reads no file's entry.
func (a *Archive) ListTerms(ctx context.Context, sources []string, watch report.Watch, visit func(Info) error) error {
	t, found, reach := report.NewTally(watch), newPlaces(), a.asAdmin()
	defer found.close()
	note := func(p place) error {
		if p.Entry.Terms != (catalog.Terms{}) {
			if err := found.add([]byte(p.path), p); err != nil {
				return err
			}
		}
		if !p.Entry.IsDir() || reach.user.May(p.Entry, access.ToList) != nil {
			return fs.SkipDir
		}
		return nil
	}
	err := reach.each(ctx, t, sources, globbing{}, func(n node) error {
		t.NoteSuccess()
		top := place{Item: catalog.Item{Entry: n.entry}, path: n.path}
		if err := note(top); errors.Is(err, fs.SkipDir) {
			return nil
		} else if err != nil {
			return err
		}
		return walkPlaces(ctx, a.catalog.Subdirs, top, note)
	})
	for p, readErr := range found.all() {
		if err = errors.Join(err, readErr); err != nil {
			break
		}
		err = visit(infoFor(a.user, node{p.path, p.Entry}))
	}
	_, err = t.Result(ctx, err)
	return err
}

// allowance is what is left of a directory's terms, and of those above it, for one call. Nil has no limits.
type allowance struct {
	path  string
	dir   catalog.ID
	terms catalog.Terms
	used  *catalog.Totals // counted when first needed
	above *allowance
}

// within returns the allowance in a directory that lies in a's.
func (a *allowance) within(path string, dir *catalog.Entry) *allowance {
	if dir == nil || dir.Terms == (catalog.Terms{}) {
		return a
	}
	return &allowance{path: path, dir: dir.Dir, terms: dir.Terms, above: a}
}

// charge takes files and bytes off the allowance, or returns a refusal. Either may be negative.
func (a *allowance) charge(ctx context.Context, c *catalog.Catalog, files, bytes int64) error {
	for at := a; at != nil; at = at.above {
		if at.used == nil {
			at.used = new(catalog.Totals)
			if at.terms.Bytes != 0 || at.terms.Files != 0 {
				var err error
				if *at.used, err = c.Totals(ctx, at.dir); err != nil {
					return err
				}
			}
		}
		switch t := at.terms; {
		case t.Ended():
			return report.Refuse(fmt.Errorf("the lifetime of %s ended at %s", at.path, time.Unix(t.Ends, 0).Format(time.RFC3339)))
		case t.Files != 0 && files > 0 && files > t.Files-at.used.Files:
			return report.Refuse(fmt.Errorf("over quota: %s may have %d files, and has %d", at.path, t.Files, at.used.Files))
		case t.Bytes != 0 && bytes > 0 && bytes > t.Bytes-at.used.Bytes:
			return report.Refuse(fmt.Errorf("over quota: %s may have %s, has %s, and this needs %s more", at.path,
				humanize.IBytes(uint64(t.Bytes)), humanize.IBytes(uint64(max(0, at.used.Bytes))), humanize.IBytes(uint64(bytes))))
		}
	}
	for at := a; at != nil; at = at.above {
		at.used.Files, at.used.Bytes = at.used.Files+files, at.used.Bytes+bytes
	}
	return nil
}

// admit charges a file to its directory, less the one that it replaces.
func (p *putter) admit(ctx context.Context, it *item) error {
	if old := it.found.Entry; old != nil {
		return it.dir.allowance.charge(ctx, p.catalog, 0, it.entry.Size-old.Size)
	}
	return it.dir.allowance.charge(ctx, p.catalog, 1, it.entry.Size)
}
