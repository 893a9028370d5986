package fta

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// RemoveOptions changes what Remove takes.
type RemoveOptions struct {
	report.Watch
	// Recursive allows directories. Force makes a source that names nothing no failure.
	Recursive, Force bool
	DryRun           bool
	// NoGlob takes each source for a name, even if there is none such.
	NoGlob bool
}

// Remove moves files, and directories with all that is in them, to the trash. A name that is in the trash is not tried as a
// glob, so calling it twice removes nothing more.
func (a *Archive) Remove(ctx context.Context, sources []string, opts RemoveOptions) (report.Summary, error) {
	return summarized(ctx, a, opts.DryRun, func() (report.Summary, error) { return a.removeAll(ctx, sources, opts) })
}

func (a *Archive) removeAll(ctx context.Context, sources []string, opts RemoveOptions) (report.Summary, error) {
	t := report.NewTally(opts.Watch)
	if opts.Force {
		t.IgnoreMissingSources()
	}
	for _, source := range sources {
		if clean, err := pathname.Clean(source); err != nil {
			return report.Summary{}, err
		} else if clean == "/" {
			return report.Summary{}, fault.Errorf(fault.Invalid, "the root cannot be removed: for all that is in it, give '/*'")
		}
	}
	var edits []*catalog.Edit
	var nodes []node
	flush := func() error {
		var err error
		if !opts.DryRun {
			err = a.catalog.Edit(ctx, edits...)
		}
		for i := 0; err == nil && i < len(nodes); i++ {
			gone := edits[i].Done || opts.DryRun
			if !gone { // it may have been named twice
				_, err := a.trailTo(ctx, nodes[i].path)
				gone = errors.Is(err, fs.ErrNotExist)
			}
			if gone {
				t.Done(nodes[i].path, nodes[i].entry)
			} else {
				t.Fail(nodes[i].path, fault.Errorf(fault.Unavailable, "it was replaced meanwhile, and is not removed"))
			}
		}
		edits, nodes = nil, nil
		return err
	}
	parents := a.resolver()
	err := a.each(ctx, t, sources, globbing{never: opts.NoGlob, wary: true}, func(n node) error {
		if n.entry.IsDir() && !opts.Recursive {
			t.Fail(n.path, errors.New("it is a directory, which takes -r"))
			return nil
		}
		parent, err := parents.resolve(ctx, path.Dir(n.path))
		if errors.Is(err, fs.ErrNotExist) { // it has gone with its directory
			return nil
		} else if err != nil {
			return err
		}
		if err = a.user.MayReplace(parent.entry, n.entry); err == nil {
			err = a.mayEmpty(ctx, n)
		}
		if report.IsPathError(err) {
			t.Fail(n.path, err)
			return nil
		} else if err != nil {
			return err
		}
		nodes = append(nodes, n)
		if edits = append(edits, &catalog.Edit{Item: catalog.Item{Dir: parent.entry.Dir, Entry: n.entry}, To: (*catalog.Entry).InTrash}); len(edits) == editsAtOnce {
			return flush()
		}
		return nil
	})
	return t.Result(ctx, cmp.Or(err, flush()))
}

// editsAtOnce bounds the memory of a batch of changes to the catalog.
const editsAtOnce = 1000

// Trashed is something in the trash.
type Trashed struct {
	Info
	// ID tells it from others at its path.
	ID string
	// Removed is when it, or the directory that it is in, was removed or replaced. From Expires on, Collect destroys it.
	Removed, Expires time.Time
}

// place is an item, the path that it has or had, and when it or the nearest directory above it went to the trash.
type place struct {
	catalog.Item
	path    string
	trashed int64
	in      *catalog.Entry // its directory, if it was reached through that
}

func (p place) below(e *catalog.Entry) place {
	return place{catalog.Item{Dir: p.Entry.Dir, Entry: e}, pathname.Join(p.path, e.Name), cmp.Or(e.Trashed, p.trashed), p.Entry}
}

func (p place) id() string {
	id := catalog.DerivedID(p.Dir, p.Entry.Name+string(p.Entry.Tag[:]), p.Entry.Version)
	return hex.EncodeToString(id[:6])
}

func rootPlace() place { return place{Item: catalog.Item{Entry: catalog.Root()}, path: "/"} }

// history returns all that is or was at a path, in the tree and in the trash, latest first. With mayGlob, its last name
// may be a glob.
func (a *Archive) history(ctx context.Context, clean string, mayGlob bool) ([]place, error) {
	top, err := a.top(ctx)
	if err != nil {
		return nil, err
	}
	var forbidden error
	places := []place{{Item: catalog.Item{Entry: top}, path: "/"}}
	for depth, name := range pathname.Names(clean) {
		var exact, matching []place
		glob := mayGlob && depth == pathname.Depth(clean)-1 && pathname.IsGlob(name)
		for _, parent := range places {
			if !parent.Entry.IsDir() {
				continue
			}
			if err := a.user.May(parent.Entry, posix.Search); err != nil {
				forbidden = err
				continue
			}
			candidates := a.catalog.Named(ctx, parent.Entry.Dir, name)
			if glob && a.user.May(parent.Entry, posix.Read) == nil {
				candidates = a.catalog.Contents(ctx, parent.Entry.Dir)
			}
			for e, err := range candidates {
				switch {
				case err != nil:
					return nil, err
				case e.Purging || e.Progress != nil || hidden(a.user, parent.below(e)):
				case e.Name == name:
					exact = append(exact, parent.below(e))
				case glob && pathname.MatchName(name, e.Name):
					matching = append(matching, parent.below(e))
				}
			}
		}
		if places = exact; len(exact) == 0 {
			places = matching
		}
	}
	if len(places) == 0 {
		return nil, forbidden
	}
	slices.SortFunc(places, func(x, y place) int {
		return cmp.Or(cmp.Compare(x.path, y.path), cmp.Compare(y.trashed, x.trashed), bytes.Compare(y.Entry.Version[:], x.Entry.Version[:]))
	})
	return places, nil
}

// ListTrash calls visit for all that is in the trash at or below the sources. It goes into a directory that is itself in the
// trash only if opts.Recursive is set.
func (a *Archive) ListTrash(ctx context.Context, sources []string, opts ListOptions, visit func(Trashed) error) error {
	t := report.NewTally(opts.Watch)
	found := newPlaces()
	defer found.close()
	var walk func(p place) error
	walk = func(p place) error {
		if p.trashed != 0 {
			if err := found.add(fmt.Appendf(nil, "%s\x00%016x", p.path, p.trashed), p); err != nil || !opts.Recursive {
				return err
			}
		}
		if !p.Entry.IsDir() || a.user.May(p.Entry, access.ToList) != nil {
			return nil // the trash shows what the user can reach
		}
		entries := a.catalog.Subdirs
		if p.trashed != 0 {
			entries = a.catalog.Entries
		}
		for _, rows := range []rowSource{a.catalog.Trash, entries} {
			for e, err := range rows(ctx, p.Entry.Dir) {
				if errors.Is(err, fault.Lost) {
					t.Fail(p.path, err)
					continue
				} else if err == nil && !e.Purging && !hidden(a.user, p.below(e)) {
					err = walk(p.below(e))
				}
				if err != nil {
					return err
				}
			}
		}
		return nil
	}
	err := a.eachHistory(ctx, t, sources, globbing{never: opts.NoGlob}, func(source string, places []place) error {
		if len(places) == 0 {
			t.FailSource(source, fault.Errorf(fs.ErrNotExist, "it is neither in the archive nor in the trash"))
		}
		for _, p := range places {
			t.NoteSuccess()
			if err := walk(p); err != nil {
				return err
			}
		}
		return nil
	})
	for p, readErr := range found.all() {
		if err = cmp.Or(err, readErr); err != nil {
			break
		}
		removed := time.Unix(0, p.trashed)
		err = visit(Trashed{infoFor(a.user, node{p.path, p.Entry}), p.id(), removed, removed.Add(a.config.TrashTime.Duration)})
	}
	_, err = t.Result(ctx, err)
	return err
}

func (a *Archive) eachHistory(ctx context.Context, t *report.Tally, sources []string, how globbing, visit func(source string, places []place) error) error {
	for _, source := range sources {
		clean, err := pathname.Clean(source)
		if err != nil {
			return err
		}
		places, err := a.history(ctx, clean, !how.never)
		if err == nil && how.wary && len(places) > 0 && places[0].path != clean {
			places, err = a.unlessNamed(ctx, clean, places, how)
		}
		if report.IsPathError(err) {
			t.Fail(source, err)
			continue
		} else if err == nil {
			err = visit(source, places)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// unlessNamed returns the places that a glob has matched, or none if there is a sign that it is a name: one that is being
// destroyed, or that an earlier run has brought back elsewhere.
func (a *Archive) unlessNamed(ctx context.Context, clean string, matches []place, how globbing) ([]place, error) {
	known, err := a.knownNames(ctx, pathname.Names(clean))
	if err != nil || known == pathname.Depth(clean) {
		return nil, err
	}
	moved, err := a.wasMoved(ctx, matches[0].Dir, path.Base(clean), how)
	if err != nil || moved {
		return nil, err
	}
	return matches, nil
}

// UndeleteOptions changes what Undelete brings back, and where.
type UndeleteOptions struct {
	report.Watch
	// ID chooses among several at one path. Without it, the one that was removed last comes back.
	ID string
	// As is another path for the one source.
	As string
	// Overwrite lets a file take the place of one that is there now, which goes to the trash.
	Overwrite bool
	// NoGlob takes each source for a name, even if there is none such.
	NoGlob bool
}

// Undelete brings files and directories back from the trash, and makes the directories above them if need be.
func (a *Archive) Undelete(ctx context.Context, sources []string, opts UndeleteOptions) (report.Summary, error) {
	return summarized(ctx, a, false, func() (report.Summary, error) { return a.undeleteAll(ctx, sources, opts) })
}

func (a *Archive) undeleteAll(ctx context.Context, sources []string, opts UndeleteOptions) (report.Summary, error) {
	t := report.NewTally(opts.Watch)
	how := globbing{never: opts.NoGlob, wary: true}
	if opts.As != "" {
		how.dest, how.asName = path.Clean("/"+opts.As), true
	}
	return t.Result(ctx, a.eachHistory(ctx, t, sources, how, func(source string, places []place) error {
		pick := func(places []place) []place {
			places = slices.DeleteFunc(places, func(p place) bool { return p.trashed == 0 || opts.ID != "" && p.id() != opts.ID })
			return slices.CompactFunc(places, func(x, y place) bool { return x.path == y.path })
		}
		if places = pick(places); len(places) == 0 {
			if done, err := a.wasLastMove(ctx, "", cmp.Or(opts.As, source)); done && opts.ID == "" || err != nil {
				t.Add(report.Summary{Skipped: 1})
				return err
			}
			t.FailSource(source, fault.Errorf(fs.ErrNotExist, "it is not in the trash: `fta ls --trash` shows what is"))
		} else if opts.As != "" && len(places)*len(sources) > 1 {
			return fault.Errorf(fault.Invalid, "only one file or directory can come back under another name")
		}
		for _, p := range places {
			to, err := pathname.Clean(cmp.Or(opts.As, p.path))
			if err == nil {
				err = a.move(ctx, t, p.path, to, opts.Overwrite, func() (place, error) {
					now, err := a.history(ctx, p.path, false)
					if i := slices.IndexFunc(now, func(q place) bool { return q.trashed != 0 && q.id() == p.id() }); i >= 0 {
						return now[i], nil
					}
					return p, cmp.Or(err, fault.Errorf(fs.ErrNotExist, "it has left the trash meanwhile"))
				})
			}
			if err != nil {
				return err
			}
		}
		return nil
	}))
}
