package fta

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"strings"
	"syscall"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/host/posix"
)

// The bits of a mode above those for access.
const (
	setUID = syscall.S_ISUID
	setGID = syscall.S_ISGID
	sticky = syscall.S_ISVTX
)

const (
	toList   = posix.Read | posix.Search
	toChange = posix.Write | posix.Search
)

// errForbidden means that the owner, group and mode of something in the archive do not allow a user something.
var errForbidden = fmt.Errorf("%w in the archive", syscall.EACCES)

// user is someone whom owners and modes bind, as on a file system. Nil is whoever holds the keyring, whom nothing binds.
type user struct{ posix.User }

func (u *user) owns(e *catalog.Entry) bool { return u == nil || e.UID == u.UID }

// may returns errForbidden unless the user has some kinds of access.
func (u *user) may(e *catalog.Entry, want uint32) error {
	if u == nil || (posix.Attrs{Mode: e.Mode, UID: e.UID, GID: e.GID, Xattrs: e.Xattrs}).Allows(u.User, want) {
		return nil
	}
	return errForbidden
}

// mayRead is may for what is in a file. Other types have nothing that listing them does not show.
func (u *user) mayRead(e *catalog.Entry) error {
	if e.Type() != posix.TypeFile {
		return nil
	}
	return u.may(e, posix.Read)
}

// mayReplace says whether the user may take e out of a directory or, if e is nil, add a name to it.
func (u *user) mayReplace(dir, e *catalog.Entry) error {
	if e != nil && dir.Mode&sticky != 0 && !u.owns(dir) && !u.owns(e) {
		return errForbidden
	}
	return u.may(dir, toChange)
}

// hidden reports whether something has gone to the trash that the user could not have put there, and does not own. Its
// directory may have been opened to others only since.
func (u *user) hidden(p place) bool {
	return p.Entry.Trashed != 0 && !u.owns(p.Entry) && !u.owns(p.in) && u.mayReplace(p.in, p.Entry) != nil
}

// mayMove says whether the user may take something from where it is, in the tree or the trash, to a directory.
func (u *user) mayMove(p place, to *catalog.Entry) error {
	if p.Entry.IsDir() && p.Dir != to.Dir && !u.owns(p.Entry) && u.may(p.Entry, posix.Write) != nil {
		return errForbidden
	} else if p.trashed != 0 && (u.owns(p.Entry) || u.owns(p.in)) {
		return nil
	}
	return u.mayReplace(p.in, p.Entry)
}

// mayEmpty says whether the user could remove all that is below a directory, name by name.
func (a *Archive) mayEmpty(ctx context.Context, top node) error {
	if a.user == nil || !top.entry.IsDir() {
		return nil
	}
	check := func(p place) error {
		dir := p.Entry
		mayAll := a.user.may(dir, toList|toChange) == nil
		if a.user.owns(dir) || mayAll && dir.Mode&sticky == 0 { // an owner could change the mode
			return nil
		}
		for e, err := range a.catalog.Entries(ctx, dir.Dir) {
			if err != nil {
				return err
			} else if !mayAll || !a.user.owns(e) {
				return fmt.Errorf("%s cannot be emptied: %w", p.path, errForbidden)
			}
		}
		return nil
	}
	start := place{Item: catalog.Item{Entry: top.entry}, path: top.path}
	if err := check(start); err != nil {
		return err
	}
	return walkPlaces(ctx, a.catalog.Subdirs, start, check)
}

// keepOut reports whether the user may not list a directory, and tells the tally if so.
func (u *user) keepOut(t *tally, path string, dir *catalog.Entry) bool {
	err := u.may(dir, toList)
	if err != nil {
		t.fail(path, err)
	}
	return err != nil
}

// adopt makes an entry the user's own. What was granted by or to others stays behind.
func (u *user) adopt(e *catalog.Entry) {
	if u == nil {
		return
	}
	if e.UID != u.UID {
		e.UID, e.Mode = u.UID, e.Mode&^setUID
	}
	if !u.In(e.GID) {
		e.GID, e.Mode = u.GID, e.Mode&^setGID&^(^e.Mode&0o007<<3) // the new group gets no more than the others had
	}
	// A recall by root would restore these, and a capability is as good as a set-id bit.
	maps.DeleteFunc(e.Xattrs, func(name string, _ []byte) bool {
		return strings.HasPrefix(name, "trusted.") || strings.HasPrefix(name, "security.") && !posix.IsLayout(name)
	})
}

// newEntry describes a file that has no local original, as if the caller had just made it in a directory.
func (a *Archive) newEntry(in *catalog.Entry, name string, mode uint32) *catalog.Entry {
	e := &catalog.Entry{Name: name, Mode: mode &^ a.caller.Umask, UID: a.caller.UID, GID: a.caller.GID, MTime: catalog.TimeOf(time.Now())}
	if in.Mode&setGID != 0 {
		if e.GID = in.GID; e.IsDir() {
			e.Mode |= setGID
		}
	}
	return e
}

// top returns the root directory. Damage to its attributes stops only those whom they bind.
func (a *Archive) top(ctx context.Context) (*catalog.Entry, error) {
	e, err := a.catalog.Top(ctx)
	if a.user == nil && isDamage(err) {
		err = nil
	}
	return e, err
}

// info describes a file as far as the user may know it.
func (u *user) info(n node) Info {
	info := n.info()
	if u.may(n.entry, posix.Read) != nil {
		info.SHA256, info.Xattrs = nil, nil
	}
	return info
}

// isPathError reports whether an error from finding a path concerns that path alone.
func isPathError(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrLost) || errors.Is(err, errForbidden)
}

// unbound returns the archive without its user's limits.
func (a *Archive) unbound() *Archive {
	free := *a
	free.user = nil
	return &free
}

// asAdmin is unbound for an admin, who looks after the quotas and sizes of directories that only their owners can list.
func (a *Archive) asAdmin() *Archive {
	if a.caller.Admin {
		return a.unbound()
	}
	return a
}
