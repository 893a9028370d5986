package fta

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// FileType is the kind of an archived file.
type FileType string

// The file types.
const (
	TypeFile    FileType = "file"
	TypeDir     FileType = "directory"
	TypeSymlink FileType = "symlink"
	TypeFIFO    FileType = "fifo"
)

// Info describes an archived file.
type Info struct {
	Path     string
	Type     FileType
	Perm     uint32 // the twelve permission bits, as for chmod
	UID, GID uint32
	Size     int64
	DataSize int64 // Size without the holes
	ModTime  time.Time
	Archived time.Time // when the put that stored it began; zero for the root
	Target   string    // of a symbolic link
	// HardLinked says that the file had other names when it was stored.
	HardLinked bool
	Xattrs     map[string][]byte
	SHA256     []byte // if stored
	// Margin is how many more shards the weakest of its stripes can lose, as far as is known. It is set only by Stat and
	// with ListOptions.Margins, and only for a file that has data.
	Margin *int
	Terms  Terms // of a directory
}

func (n node) info() Info {
	e := n.entry
	info := Info{
		Path: n.path, Type: FileType(posix.TypeName(e.Mode)), Perm: e.Mode &^ posix.TypeMask, UID: e.UID, GID: e.GID,
		Size: e.Size, DataSize: e.Size - e.Holes, ModTime: e.MTime.Time(),
		Target: e.Target, HardLinked: e.Linked, Xattrs: e.Xattrs, SHA256: e.SHA256, Terms: termsOf(e.Terms),
	}
	if e.Version != (catalog.Version{}) {
		info.Archived = e.Version.Time()
	}
	return info
}

// ListOptions changes what List visits.
type ListOptions struct {
	report.Watch
	// Recursive also visits all below the entries of a directory.
	Recursive bool
	// Self visits a source that is a directory, rather than its entries.
	Self bool
	// Margins sets Info.Margin, which takes a look-up for each stripe.
	Margins bool
	// NoGlob takes each source for a name, even if there is none such.
	NoGlob bool
}

// List calls visit for each source that is a file, and for the entries of each that is a directory, in byte order
// of their names. An error from visit ends the call.
func (a *Archive) List(ctx context.Context, sources []string, opts ListOptions, visit func(Info) error) error {
	t := report.NewTally(opts.Watch)
	_, err := t.Result(ctx, a.each(ctx, t, sources, globbing{never: opts.NoGlob}, func(top node) error {
		if top.entry.IsDir() && !opts.Self && a.keepOut(t, top.path, top.entry) {
			return nil
		}
		t.NoteSuccess()
		return walker{a, t, true, func(n node) error {
			if n.path == top.path && n.entry.IsDir() && !opts.Self {
				return nil
			}
			info := infoFor(a.user, n)
			if opts.Margins {
				var err error
				if info.Margin, err = a.marginOf(ctx, n.entry); errors.Is(err, fault.Lost) {
					t.Fail(n.path, err)
				} else if err != nil {
					return err
				}
			}
			if err := visit(info); err != nil || opts.Recursive {
				return err
			}
			return fs.SkipDir
		}}.walk(ctx, top)
	}))
	return err
}

// Stat describes the file at a path, which is never taken as a glob.
func (a *Archive) Stat(ctx context.Context, path string) (Info, error) {
	clean, err := pathname.Clean(path)
	if err != nil {
		return Info{}, err
	}
	var margin *int
	n, err := a.resolver().resolve(ctx, clean)
	if err == nil {
		margin, err = a.marginOf(ctx, n.entry)
	}
	if err != nil {
		return Info{}, &fs.PathError{Op: "stat", Path: clean, Err: report.ExplainStop(ctx, err)}
	}
	info := infoFor(a.user, n)
	info.Margin = margin
	return info, nil
}

func (a *Archive) marginOf(ctx context.Context, e *catalog.Entry) (margin *int, err error) {
	if e.Size == e.Holes {
		return nil, nil
	}
	disks, err := a.stripes.Disks(ctx)
	if err != nil {
		return nil, err
	}
	for piece, err := range a.catalog.Pieces(ctx, e, 0) {
		if err != nil {
			return nil, err
		} else if len(piece.Extents) == 0 {
			continue
		}
		record, err := a.catalog.Stripe(ctx, piece.Stripe)
		if err != nil {
			return nil, err
		}
		if now := disks.Health(record).Margin; margin == nil || now < *margin {
			margin = &now
		}
	}
	return margin, nil
}

// Usage is the size of a tree. A file with several names counts once for each.
type Usage struct {
	Path        string
	Files, Dirs int64 // a directory counts itself
	Size        int64
	DataSize    int64 // Size without the holes
}

// Usage calls visit with the size of each source. It reads one record for each directory, and none for a file.
func (a *Archive) Usage(ctx context.Context, sources []string, watch report.Watch, visit func(Usage) error) error {
	a, t := a.asAdmin(), report.NewTally(watch)
	_, err := t.Result(ctx, a.each(ctx, t, sources, globbing{}, func(top node) error {
		if top.entry.IsDir() && a.keepOut(t, top.path, top.entry) {
			return nil
		}
		t.NoteSuccess()
		totals := catalog.Totals{Files: 1, Bytes: top.entry.Size, Holes: top.entry.Holes}
		if top.entry.IsDir() {
			var err error
			enter := func(below string, dir *catalog.Entry) bool {
				return !a.keepOut(t, pathname.Join(top.path, below), dir)
			}
			if totals, err = a.catalog.TotalsWithin(ctx, top.entry.Dir, enter); errors.Is(err, fault.Lost) {
				t.Fail(top.path, err)
				return nil
			} else if err != nil {
				return err
			}
			totals.Dirs++
		}
		return visit(Usage{top.path, totals.Files, totals.Dirs, totals.Bytes, totals.Bytes - totals.Holes})
	}))
	return err
}
