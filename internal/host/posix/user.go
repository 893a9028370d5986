package posix

import (
	"encoding/binary"
	"fmt"
	"iter"
	"math"
	"os/user"
	"slices"
	"strconv"
)

// The kinds of access, as in a mode.
const (
	Read   = 4
	Write  = 2
	Search = 1
)

// User is who a process acts as.
type User struct {
	UID, GID uint32
	Groups   []uint32
}

// In reports whether the user is in a group.
func (u User) In(gid uint32) bool { return gid == u.GID || slices.Contains(u.Groups, gid) }

// UserID returns the id of a user who is given by name or by number.
func UserID(name string) (uint32, error) {
	if found, err := user.Lookup(name); err == nil {
		name = found.Uid
	}
	return parseID("user", name)
}

// GroupID is UserID for a group.
func GroupID(name string) (uint32, error) {
	if found, err := user.LookupGroup(name); err == nil {
		name = found.Gid
	}
	return parseID("group", name)
}

func parseID(kind, text string) (uint32, error) {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil || id == math.MaxUint32 {
		return 0, fmt.Errorf("there is no %s %q", kind, text)
	}
	return uint32(id), nil
}

// The tags of an ACL's entries.
const (
	aclOwner       = 1
	aclUser        = 2
	aclOwningGroup = 4
	aclGroup       = 8
	aclMask        = 16
	aclOthers      = 32
)

// An ACL is a header, and then entries: a 16-bit tag, 16 bits of permissions and an id.
const aclHeaderSize, aclEntrySize = 4, 8

type aclEntry struct{ tag, perm, id uint32 }

func aclEntries(acl []byte) iter.Seq[aclEntry] {
	return func(yield func(aclEntry) bool) {
		for at := aclHeaderSize; at+aclEntrySize <= len(acl); at += aclEntrySize {
			if !yield(aclEntry{uint32(acl[at]), uint32(acl[at+2]), binary.LittleEndian.Uint32(acl[at+4:])}) {
				return
			}
		}
	}
}

// Allows reports whether a file's owner, group, mode and ACL give a user all of some kinds of access. It makes no
// exception for root.
func (a Attrs) Allows(u User, want uint32) bool {
	has := func(perm uint32) bool { return perm&want == want }
	acl, group := a.Xattrs[accessACL], a.Mode>>3 // with an ACL, the group's bits are its mask
	// Linux ignores an ACL whose mask is empty.
	if group&7 == 0 {
		acl = nil
	}
	switch {
	case u.UID == a.UID:
		return has(a.Mode >> 6)
	case len(acl) == 0 && u.In(a.GID):
		return has(group)
	}
	inGroup, granted := false, false
	for e := range aclEntries(acl) {
		if e.tag == aclUser && e.id == u.UID {
			return has(e.perm & group)
		} else if e.tag == aclOwningGroup && u.In(a.GID) || e.tag == aclGroup && u.In(e.id) {
			inGroup, granted = true, granted || has(e.perm&group)
		}
	}
	return granted || !inGroup && has(a.Mode)
}

// AllowsEveryone reports whether Allows holds for all users but the owner, who could change that anyway.
func (a Attrs) AllowsEveryone(want uint32) bool {
	for e := range aclEntries(a.Xattrs[accessACL]) {
		if (e.tag == aclUser || e.tag == aclOwningGroup || e.tag == aclGroup) && e.perm&want != want {
			return false
		}
	}
	return a.Mode&(a.Mode>>3)&want == want
}

// FitACL gives the access ACL among some extended attributes the permissions of a mode, as chmod does. It replaces the value, and does
// not change its bytes.
func FitACL(xattrs map[string][]byte, mode uint32) {
	acl := slices.Clone(xattrs[accessACL])
	if len(acl) == 0 {
		return
	}
	entries, groupClass := slices.Collect(aclEntries(acl)), uint32(aclOwningGroup)
	if slices.ContainsFunc(entries, func(e aclEntry) bool { return e.tag == aclMask }) {
		groupClass = aclMask
	}
	shifts := map[uint32]int{aclOwner: 6, groupClass: 3, aclOthers: 0}
	for i, e := range entries {
		if shift, inMode := shifts[e.tag]; inMode {
			acl[aclHeaderSize+i*aclEntrySize+2] = byte(mode >> shift & 7)
		}
	}
	xattrs[accessACL] = acl
}
