package edit

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
)

// RemoveOptions changes what Archive.Remove removes.
type RemoveOptions struct {
	report.Watch
	// Recursive allows directories to be removed. Force ignores a source that does not exist.
	Recursive, Force bool
	DryRun           bool
	// NoGlob takes each source literally. Without it, a source that does not exist is tried as a glob.
	NoGlob bool
}

// Remove moves files, and directories with all that is in them, to the trash. A name that is in the trash is not tried as a
// glob, so calling it twice removes nothing more.
func Remove(ctx context.Context, a Archive, sources []string, opts RemoveOptions) (report.Summary, error) {
	return changing(ctx, a, opts.DryRun, func() (report.Summary, error) { return removeAll(ctx, a, sources, opts) })
}

func removeAll(ctx context.Context, a Archive, sources []string, opts RemoveOptions) (report.Summary, error) {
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
	var nodes []tree.Node
	flush := func() error {
		var err error
		if !opts.DryRun {
			err = a.Catalog().Edit(ctx, edits...)
		}
		for i := 0; err == nil && i < len(nodes); i++ {
			gone := edits[i].Done || opts.DryRun
			if !gone { // it may have been named twice
				_, err := a.Tree().Trail(ctx, nodes[i].Path)
				gone = errors.Is(err, fs.ErrNotExist)
			}
			if gone {
				t.Done(nodes[i].Path, nodes[i].Entry)
			} else {
				t.Fail(nodes[i].Path, fault.Errorf(fault.Unavailable, "it was replaced meanwhile, and is not removed"))
			}
		}
		edits, nodes = nil, nil
		return err
	}
	parents := a.Tree().NewResolver()
	err := a.Tree().EachMatch(ctx, t, sources, tree.Globbing{Never: opts.NoGlob, NotIfFormerName: true}, func(n tree.Node) error {
		if n.Entry.IsDir() && !opts.Recursive {
			t.Fail(n.Path, errors.New("it is a directory, which takes -r"))
			return nil
		}
		parent, err := parents.Resolve(ctx, path.Dir(n.Path))
		if errors.Is(err, fs.ErrNotExist) { // it has gone with its directory
			return nil
		} else if err != nil {
			return err
		}
		if err = a.User().MayReplace(parent.Entry, n.Entry); err == nil {
			err = a.Tree().MayEmpty(ctx, n)
		}
		if report.IsPathError(err) {
			t.Fail(n.Path, err)
			return nil
		} else if err != nil {
			return err
		}
		nodes = append(nodes, n)
		edits = append(edits, &catalog.Edit{Item: catalog.Item{Dir: parent.Entry.Dir, Entry: n.Entry}, To: (*catalog.Entry).InTrash})
		if len(edits) == catalog.EditsAtOnce {
			return flush()
		}
		return nil
	})
	flushErr := flush() // even after an error, the edits gathered so far are written
	return t.Result(ctx, cmp.Or(err, flushErr))
}
