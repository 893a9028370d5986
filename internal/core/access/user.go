// Package access says who a call is made for, and what owners, modes and ACLs allow that user in the archive.
package access

import (
	"fmt"
	"maps"
	"strings"
	"syscall"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// SetUID, SetGID and Sticky are the bits of a mode above the nine permission bits.
const (
	SetUID = syscall.S_ISUID
	SetGID = syscall.S_ISGID
	Sticky = syscall.S_ISVTX
)

// ToList is the access that a user needs to list a directory, and ToChange the access to add or remove a name in it.
const (
	ToList   = posix.Read | posix.Search
	ToChange = posix.Write | posix.Search
)

// rights says how owners and modes apply to a user.
type rights uint8

const (
	noRights rights = iota
	byMode
	allRights
)

// User is a caller, and what that caller may do in the archive. The zero User may do nothing.
type User struct {
	caller Caller
	rights rights
}

// Restricted returns a user who is subject to owners, modes and ACLs, as on a file system.
func Restricted(c Caller) User { return User{c, byMode} }

// Unrestricted returns a user who may do anything. That is for root, and for whoever can read the keyring anyway.
func Unrestricted(c Caller) User { return User{c, allRights} }

// Caller returns the user's ids, directory and umask.
func (u User) Caller() Caller { return u.caller }

// IsUnrestricted reports whether the user may do anything.
func (u User) IsUnrestricted() bool { return u.rights == allRights }

// IsAdmin reports whether the user may look after the quotas, owners and jobs of others.
func (u User) IsAdmin() bool { return u.caller.Admin }

// WithoutLimits returns the same caller as an unrestricted user. It is for look-ups that come after the user's permission has been
// checked. The zero User stays as it is.
func (u User) WithoutLimits() User {
	if u.rights == noRights {
		return u
	}
	return Unrestricted(u.caller)
}

// Owns reports whether the user has the rights of an entry's owner.
func (u User) Owns(e *catalog.Entry) bool {
	return u.rights == allRights || u.rights == byMode && e.UID == u.caller.UID
}

// InGroup reports whether the user has the rights of a group's members.
func (u User) InGroup(gid uint32) bool {
	return u.rights == allRights || u.rights == byMode && u.caller.ids().In(gid)
}

// MayReachJobsOf reports whether the user may see and cancel the jobs of the user with some id.
func (u User) MayReachJobsOf(uid uint32) bool {
	return u.rights != noRights && (uid == u.caller.UID || u.caller.Admin)
}

// May returns report.ErrForbidden unless the user has all of some kinds of access to an entry.
func (u User) May(e *catalog.Entry, want uint32) error {
	attrs := posix.Attrs{Mode: e.Mode, UID: e.UID, GID: e.GID, Xattrs: e.Xattrs}
	if u.rights == allRights || u.rights == byMode && attrs.Allows(u.caller.ids(), want) {
		return nil
	}
	return report.ErrForbidden
}

// MayRead returns report.ErrForbidden unless the user may read an entry's contents. Only a regular file needs read permission, since
// a listing shows all that there is to the other types.
func (u User) MayRead(e *catalog.Entry) error {
	if e.Type() != posix.TypeFile && u.rights != noRights {
		return nil
	}
	return u.May(e, posix.Read)
}

// MayReplace returns report.ErrForbidden unless the user may take e out of a directory or, if e is nil, add a name to it.
func (u User) MayReplace(dir, e *catalog.Entry) error {
	if e != nil && dir.Mode&Sticky != 0 && !u.Owns(dir) && !u.Owns(e) {
		return report.ErrForbidden
	}
	return u.May(dir, ToChange)
}

// MayChown returns an error unless the user may give an entry this owner and group.
func (u User) MayChown(e *catalog.Entry, uid, gid uint32) error {
	switch {
	case u.IsUnrestricted() || u.IsAdmin():
	case !u.Owns(e) || uid != e.UID:
		return fmt.Errorf("only an admin can give a file away, or change another's: %w", report.ErrForbidden)
	case gid != e.GID && !u.InGroup(gid):
		return fmt.Errorf("you are not in group %d: %w", gid, report.ErrForbidden)
	}
	return nil
}

// Adopt makes a restricted user the owner of an entry that the user is storing. It drops the set-id bits, group permissions and
// capabilities that the user could not have given to a file.
func (u User) Adopt(e *catalog.Entry) {
	if u.IsUnrestricted() {
		return
	}
	if !u.Owns(e) {
		e.UID, e.Mode = u.caller.UID, e.Mode&^SetUID
	}
	if !u.InGroup(e.GID) {
		e.GID, e.Mode = u.caller.GID, e.Mode&^SetGID&^(^e.Mode&0o007<<3) // the new group gets no more than the others had
	}
	u.LimitXattrs(e.Xattrs)
}

// LimitXattrs is the part of Adopt that concerns extended attributes.
func (u User) LimitXattrs(xattrs map[string][]byte) {
	// A get by root would restore these attributes, and a file capability grants as much privilege as a set-id bit.
	maps.DeleteFunc(xattrs, func(name string, _ []byte) bool {
		return !u.IsUnrestricted() && (strings.HasPrefix(name, "trusted.") || strings.HasPrefix(name, "security.") && !posix.IsLayout(name))
	})
}

// NewEntry describes a file that has no local original, as if the user had just made it in a directory.
func (u User) NewEntry(in *catalog.Entry, name string, mode uint32) *catalog.Entry {
	e := &catalog.Entry{Name: name, Mode: mode &^ u.caller.Umask, UID: u.caller.UID, GID: u.caller.GID, MTime: catalog.TimeOf(time.Now())}
	if e.IsDir() { // or the user could not reach what a put stores in it
		e.Mode |= 0o700
	}
	Inherit(e, HandedDown(in))
	return e
}
