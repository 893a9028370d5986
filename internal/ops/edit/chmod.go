package edit

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"math"
	"path"
	"strings"

	mode "github.com/tonistiigi/dchapes-mode"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// ChangeOptions changes which files Archive.Chmod and Archive.Chown work on.
type ChangeOptions struct {
	report.Watch
	// Recursive also changes all that is below a directory.
	Recursive bool
	// NoGlob takes each source literally. Without it, a source that does not exist is tried as a glob.
	NoGlob bool
}

// highBits pairs the bits of a mode with those of an fs.FileMode.
var highBits = map[uint32]fs.FileMode{access.SetUID: fs.ModeSetuid, access.SetGID: fs.ModeSetgid, access.Sticky: fs.ModeSticky}

// Chmod changes modes. It takes what chmod does, such as 640 or g+rX,o-rwx. It leaves symbolic links alone.
func Chmod(ctx context.Context, a Archive, change string, sources []string, opts ChangeOptions) (report.Summary, error) {
	set, err := mode.ParseWithUmask(change, uint(a.User().Caller().Umask))
	if err != nil || strings.Trim(change, "01234567") == "" && len(strings.TrimLeft(change, "0")) > 4 {
		return report.Summary{}, fault.Errorf(fault.Invalid, "%q is not a mode, such as 640 or g+rX,o-rwx", change)
	}
	return changeEntries(ctx, a, sources, opts, func(e *catalog.Entry) error {
		if e.Type() == posix.TypeSymlink {
			return nil
		} else if !a.User().Owns(e) {
			return fmt.Errorf("only its owner can change its mode: %w", report.ErrForbidden)
		}
		bits := fs.FileMode(e.Mode).Perm()
		if e.IsDir() {
			bits |= fs.ModeDir
		}
		for ours, theirs := range highBits {
			if e.Mode&ours != 0 {
				bits |= theirs
			}
		}
		bits = set.Apply(bits)
		e.Mode = e.Type() | uint32(bits.Perm())
		for ours, theirs := range highBits {
			if bits&theirs != 0 {
				e.Mode |= ours
			}
		}
		if !a.User().InGroup(e.GID) {
			e.Mode &^= access.SetGID
		}
		return nil
	})
}

// Owner is the user and the group that Archive.Chown sets. A nil field is left as it is.
type Owner struct{ UID, GID *uint32 }

// Chown changes owners and groups. A file whose owner or group changes loses its set-id bits and capabilities.
func Chown(ctx context.Context, a Archive, to Owner, sources []string, opts ChangeOptions) (report.Summary, error) {
	if to == (Owner{}) || *cmp.Or(to.UID, to.GID) == math.MaxUint32 || *cmp.Or(to.GID, to.UID) == math.MaxUint32 {
		return report.Summary{}, fault.Errorf(fault.Invalid, "no valid owner or group is given")
	}
	return changeEntries(ctx, a, sources, opts, func(e *catalog.Entry) error {
		uid, gid := *cmp.Or(to.UID, &e.UID), *cmp.Or(to.GID, &e.GID)
		if err := a.User().MayChown(e, uid, gid); err != nil {
			return err
		}
		if (uid != e.UID || gid != e.GID) && !e.IsDir() {
			e.Mode, e.Xattrs = e.Mode&^(access.SetUID|access.SetGID), posix.WithoutCapabilities(e.Xattrs)
		}
		e.UID, e.GID = uid, gid
		return nil
	})
}

// changeEntries calls alter on a copy of each entry as it is at the moment of the write, and stores the copy if its mode or owner
// has changed.
func changeEntries(ctx context.Context, a Archive, sources []string, opts ChangeOptions, alter func(*catalog.Entry) error) (report.Summary, error) {
	return changing(ctx, a, false, func() (report.Summary, error) { return changeAll(ctx, a, sources, opts, alter) })
}

func changeAll(ctx context.Context, a Archive, sources []string, opts ChangeOptions, alter func(*catalog.Entry) error) (report.Summary, error) {
	type pending struct {
		tree.Node
		edit    *catalog.Edit
		outcome error
	}
	t := report.NewTally(opts.Watch)
	var batch []*pending
	flush := func() (err error) {
		var edits []*catalog.Edit
		for _, p := range batch {
			if p.Path == "/" {
				topErr := a.Catalog().EditTop(ctx, p.edit)
				err = cmp.Or(err, topErr)
			} else {
				edits = append(edits, p.edit)
			}
		}
		editErr := a.Catalog().Edit(ctx, edits...)
		if err := cmp.Or(err, editErr); err != nil {
			return err
		}
		for _, p := range batch {
			if p.outcome != nil {
				t.Fail(p.Path, p.outcome)
			} else {
				t.Done(p.Path, p.Entry)
			}
		}
		batch = nil
		return nil
	}
	parents := a.Tree().WithoutLimits().NewResolver() // the walk has already checked the permissions of these directories
	visit := func(n tree.Node) error {
		parent, err := parents.Resolve(ctx, path.Dir(n.Path))
		if report.IsPathError(err) {
			t.Fail(n.Path, err)
			return fs.SkipDir
		} else if err != nil {
			return err
		}
		gone := fault.Errorf(fault.Unavailable, "it was moved, removed or replaced meanwhile")
		p := &pending{Node: n, outcome: gone}
		p.edit = &catalog.Edit{Item: catalog.Item{Dir: parent.Entry.Dir, Entry: n.Entry}, To: func(now *catalog.Entry) *catalog.Entry {
			next := *now
			p.outcome = alter(&next)
			if p.outcome != nil || next.SameAttrs(now) {
				return now
			}
			if a.Catalog().Indexed() && n.Path != "/" { // release 1 could not read that field
				access.NoteShare(&next, now)
			}
			return &next
		}}
		// If the change gives the user access to a directory, it is written at once, so that the walk can enter the directory. If
		// the change takes access away, the walk still enters, since it goes by the entry from before the change.
		after := *n.Entry
		opens := opts.Recursive && n.Entry.IsDir() && a.User().May(n.Entry, access.ToList) != nil && alter(&after) == nil
		batch = append(batch, p)
		if len(batch) == catalog.EditsAtOnce || opens {
			if err := flush(); err != nil {
				return err
			}
		}
		if opens && p.outcome == nil {
			*n.Entry = after
		}
		if !opts.Recursive {
			return fs.SkipDir
		}
		return nil
	}
	how := tree.Globbing{Never: opts.NoGlob, NotIfFormerName: true}
	err := a.Tree().EachMatch(ctx, t, sources, how, func(top tree.Node) error { return a.Tree().Walk(ctx, t, top, visit) })
	flushErr := flush() // even after an error, the edits gathered so far are written
	return t.Result(ctx, cmp.Or(err, flushErr))
}
