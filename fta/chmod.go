package fta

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
	"nlda/internal/host/posix"
)

// ChangeOptions changes what Chmod and Chown take.
type ChangeOptions struct {
	report.Watch
	// Recursive also changes all that is below a directory.
	Recursive bool
	// NoGlob takes each source for a name, even if there is none such.
	NoGlob bool
}

// highBits pairs the bits of a mode with those of an fs.FileMode.
var highBits = map[uint32]fs.FileMode{access.SetUID: fs.ModeSetuid, access.SetGID: fs.ModeSetgid, access.Sticky: fs.ModeSticky}

// Chmod changes modes. It takes what chmod does, such as 640 or g+rX,o-rwx. It leaves symbolic links alone.
func (a *Archive) Chmod(ctx context.Context, change string, sources []string, opts ChangeOptions) (report.Summary, error) {
	set, err := mode.ParseWithUmask(change, uint(a.user.Caller().Umask))
	if err != nil || strings.Trim(change, "01234567") == "" && len(strings.TrimLeft(change, "0")) > 4 {
		return report.Summary{}, fault.Errorf(fault.Invalid, "%q is not a mode, such as 640 or g+rX,o-rwx", change)
	}
	return a.change(ctx, sources, opts, func(e *catalog.Entry) error {
		if e.Type() == posix.TypeSymlink {
			return nil
		} else if !a.user.Owns(e) {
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
		if !a.user.InGroup(e.GID) {
			e.Mode &^= access.SetGID
		}
		return nil
	})
}

// Owner is what Chown sets. Nil leaves that one as it is.
type Owner struct{ UID, GID *uint32 }

// Chown changes owners and groups. A file that gets another of either loses its set-id bits and capabilities.
func (a *Archive) Chown(ctx context.Context, to Owner, sources []string, opts ChangeOptions) (report.Summary, error) {
	if to == (Owner{}) || *cmp.Or(to.UID, to.GID) == math.MaxUint32 || *cmp.Or(to.GID, to.UID) == math.MaxUint32 {
		return report.Summary{}, fault.Errorf(fault.Invalid, "no valid owner or group is given")
	}
	return a.change(ctx, sources, opts, func(e *catalog.Entry) error {
		uid, gid := *cmp.Or(to.UID, &e.UID), *cmp.Or(to.GID, &e.GID)
		if err := a.user.MayChown(e, uid, gid); err != nil {
			return err
		}
		if (uid != e.UID || gid != e.GID) && !e.IsDir() {
			e.Mode, e.Xattrs = e.Mode&^(access.SetUID|access.SetGID), posix.WithoutCapabilities(e.Xattrs)
		}
		e.UID, e.GID = uid, gid
		return nil
	})
}

// change has alter work on a copy of each entry as it is at the moment of the write, and stores that if the mode or owner differ.
func (a *Archive) change(ctx context.Context, sources []string, opts ChangeOptions, alter func(*catalog.Entry) error) (report.Summary, error) {
	return summarized(ctx, a, false, func() (report.Summary, error) { return a.changeAll(ctx, sources, opts, alter) })
}

func (a *Archive) changeAll(ctx context.Context, sources []string, opts ChangeOptions, alter func(*catalog.Entry) error) (report.Summary, error) {
	type pending struct {
		node
		edit    *catalog.Edit
		outcome error
	}
	t := report.NewTally(opts.Watch)
	var batch []*pending
	flush := func() (err error) {
		var edits []*catalog.Edit
		for _, p := range batch {
			if p.path == "/" {
				err = cmp.Or(err, a.catalog.EditTop(ctx, p.edit))
			} else {
				edits = append(edits, p.edit)
			}
		}
		if err = cmp.Or(err, a.catalog.Edit(ctx, edits...)); err != nil {
			return err
		}
		for _, p := range batch {
			if p.outcome != nil {
				t.Fail(p.path, p.outcome)
			} else {
				t.Done(p.path, p.entry)
			}
		}
		batch = nil
		return nil
	}
	parents := &resolver{Archive: a.unbound()} // the walk has been let through them
	visit := func(n node) error {
		parent, err := parents.resolve(ctx, path.Dir(n.path))
		if report.IsPathError(err) {
			t.Fail(n.path, err)
			return fs.SkipDir
		} else if err != nil {
			return err
		}
		gone := fault.Errorf(fault.Unavailable, "it was moved, removed or replaced meanwhile")
		p := &pending{node: n, outcome: gone}
		p.edit = &catalog.Edit{Item: catalog.Item{Dir: parent.entry.Dir, Entry: n.entry}, To: func(now *catalog.Entry) *catalog.Entry {
			next := *now
			if p.outcome = alter(&next); p.outcome != nil || next.SameAttrs(now) {
				return now
			}
			return &next
		}}
		// A directory that the change opens up is changed before it is entered, and one that it closes is entered all the same.
		after := *n.entry
		opens := opts.Recursive && n.entry.IsDir() && a.user.May(n.entry, access.ToList) != nil && alter(&after) == nil
		if batch = append(batch, p); len(batch) == editsAtOnce || opens {
			if err := flush(); err != nil {
				return err
			}
		}
		if opens && p.outcome == nil {
			*n.entry = after
		}
		if !opts.Recursive {
			return fs.SkipDir
		}
		return nil
	}
	how := globbing{never: opts.NoGlob, wary: true}
	err := a.each(ctx, t, sources, how, func(top node) error { return walker{a, t, false, visit}.walk(ctx, top) })
	return t.Result(ctx, cmp.Or(err, flush()))
}
