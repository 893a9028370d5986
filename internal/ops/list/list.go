// Package list describes what is in the archive and in its trash. It reads only the catalog.
package list

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/stripeio"
)

// Archive is what a listing needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	Catalog() *catalog.Catalog
	Stripes() *stripeio.IO
	Config() *config.Config
	Tree() tree.View
	User() access.User
}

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
	// Margin is how many more shards the weakest of the file's stripes can lose, as far as is known. It is set only by Archive.Stat
	// and with ListOptions.Margins, and only for a file that has data.
	Margin *int
	Terms  quota.Terms // of a directory
	// Inode and Generation together identify a directory, or one version of a file, wherever it is moved. Hard links share them as
	// long as their attributes are the same. They are zero through a daemon of release 1.
	Inode, Generation uint64
}

func infoOf(n tree.Node) Info {
	e := n.Entry
	info := Info{
		Path: n.Path, Type: FileType(posix.TypeName(e.Mode)), Perm: e.Mode &^ posix.TypeMask, UID: e.UID, GID: e.GID,
		Size: e.Size, DataSize: e.Size - e.Holes, ModTime: e.MTime.Time(),
		Target: e.Target, HardLinked: e.Linked, Xattrs: e.Xattrs, SHA256: e.SHA256, Terms: quota.TermsOf(e.Terms),
	}
	if e.Version != (catalog.Version{}) {
		info.Archived = e.Version.Time()
	}
	info.Inode, info.Generation = inodeOf(e)
	return info
}

// Options changes what Archive.List and Archive.ListTrash visit.
type Options struct {
	report.Watch
	// Recursive also visits all below the entries of a directory.
	Recursive bool
	// Self visits a source that is a directory, rather than its entries.
	Self bool
	// Margins sets Info.Margin, which takes a look-up for each stripe.
	Margins bool
	// NoGlob takes each source literally. Without it, a source that does not exist is tried as a glob.
	NoGlob bool
}

// Files calls visit for each source that is a file, and for the entries of each that is a directory, in byte order
// of their names. An error from visit ends the call.
func Files(ctx context.Context, a Archive, sources []string, opts Options, visit func(Info) error) error {
	t := report.NewTally(opts.Watch)
	_, err := t.Result(ctx, a.Tree().EachMatch(ctx, t, sources, tree.Globbing{Never: opts.NoGlob}, func(top tree.Node) error {
		if top.Entry.IsDir() && !opts.Self && a.Tree().FailIfUnlistable(t, top.Path, top.Entry) {
			return nil
		}
		t.NoteSuccess()
		return a.Tree().WalkSorted(ctx, t, top, func(n tree.Node) error {
			if n.Path == top.Path && n.Entry.IsDir() && !opts.Self {
				return nil
			}
			info := InfoFor(a.User(), n)
			if opts.Margins {
				var err error
				if info.Margin, err = marginOf(ctx, a, n.Entry); errors.Is(err, fault.Lost) {
					t.Fail(n.Path, err)
				} else if err != nil {
					return err
				}
			}
			if err := visit(info); err != nil || opts.Recursive {
				return err
			}
			return fs.SkipDir
		})
	}))
	return err
}

// Stat describes the file at a path, which is never taken as a glob.
func Stat(ctx context.Context, a Archive, path string) (Info, error) {
	clean, err := pathname.Clean(path)
	if err != nil {
		return Info{}, err
	}
	var margin *int
	n, err := a.Tree().Resolve(ctx, clean)
	for err == nil {
		if margin, err = marginOf(ctx, a, n.Entry); !errors.Is(err, fault.Lost) {
			break
		}
		// gc may have repacked the file since it was looked up, or destroyed it.
		was, lost := n.Entry.Origin, err
		if n, err = a.Tree().Resolve(ctx, clean); err == nil && n.Entry.Origin == was {
			err = lost
		}
	}
	if err != nil {
		return Info{}, &fs.PathError{Op: "stat", Path: clean, Err: report.ExplainStop(ctx, err)}
	}
	info := InfoFor(a.User(), n)
	info.Margin = margin
	return info, nil
}

func marginOf(ctx context.Context, a Archive, e *catalog.Entry) (margin *int, err error) {
	if e.Size == e.Holes {
		return nil, nil
	}
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return nil, err
	}
	for piece, err := range a.Catalog().Pieces(ctx, e, 0) {
		if err != nil {
			return nil, err
		} else if len(piece.Extents) == 0 {
			continue
		}
		record, err := a.Catalog().Stripe(ctx, piece.Stripe)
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

// Sizes calls visit with the size of each source. It takes that from the index, or else reads one record for each directory.
func Sizes(ctx context.Context, a Archive, sources []string, watch report.Watch, visit func(Usage) error) error {
	view, t := a.Tree().AsAdmin(), report.NewTally(watch)
	_, err := t.Result(ctx, view.EachMatch(ctx, t, sources, tree.Globbing{}, func(top tree.Node) error {
		if top.Entry.IsDir() && view.FailIfUnlistable(t, top.Path, top.Entry) {
			return nil
		}
		t.NoteSuccess()
		totals := catalog.Totals{Files: 1, Bytes: top.Entry.Size, Holes: top.Entry.Holes}
		if top.Entry.IsDir() {
			var err error
			known := false
			// The index cannot leave out what the user may not list. But what a quota counts is no secret to those who share it.
			if user := a.User(); user.IsUnrestricted() || user.IsAdmin() || top.Entry.Terms.Bytes+top.Entry.Terms.Files > 0 {
				totals, known, err = a.Catalog().IndexedTotals(ctx, top.Entry.Dir)
			}
			enter := func(below string, dir *catalog.Entry) bool {
				return !view.FailIfUnlistable(t, pathname.Join(top.Path, below), dir)
			}
			if !known && err == nil {
				totals, err = a.Catalog().TotalsWithin(ctx, top.Entry.Dir, enter)
			}
			if errors.Is(err, fault.Lost) {
				t.Fail(top.Path, err)
				return nil
			} else if err != nil {
				return err
			}
			totals.Dirs++
		}
		return visit(Usage{top.Path, totals.Files, totals.Dirs, totals.Bytes, totals.Bytes - totals.Holes})
	}))
	return err
}

// InfoFor describes a file to a user. If the user may not read the file, it leaves out the SHA-256, and the extended attributes but for
// POSIX ACLs, which a file system shows to anyone.
func InfoFor(u access.User, n tree.Node) Info {
	info := infoOf(n)
	if u.May(n.Entry, posix.Read) != nil {
		info.SHA256, info.Xattrs = nil, posix.OnlyACLs(info.Xattrs)
	}
	return info
}
