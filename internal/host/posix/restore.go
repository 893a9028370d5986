package posix

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Attrs are the attributes to give a file.
type Attrs struct {
	Mode     uint32
	UID, GID uint32
	MTime    time.Time
	Touch    bool // set the mtime to now instead
	Xattrs   map[string][]byte
	// ClearACL removes an ACL that the file may have inherited and that is not in Xattrs.
	ClearACL bool
	// KeepGroup leaves the file in the group that it has. KeepPerms leaves it the ACLs, the set-group-id bit and the permissions for its
	// group and others that it has. For a new file, those come from PermAtFirst and its directory.
	KeepGroup, KeepPerms bool
}

// PermAtFirst returns the permissions with which to create a file that is to have these attributes. As a rule it is private until then.
func (a Attrs) PermAtFirst() uint32 {
	private := uint32(0o600)
	if a.Mode&TypeMask == TypeDir {
		private = 0o700
	}
	if a.KeepPerms {
		return private | a.withoutACLs().Mode&0o777
	}
	return private
}

// keeping returns the attributes with what KeepGroup and KeepPerms leave to a file that has some group and mode.
func (a Attrs) keeping(gid, mode uint32) Attrs {
	if a.KeepGroup && a.Mode&TypeMask == TypeDir { // so that it goes on handing its group down
		a.Mode |= mode & unix.S_ISGID
	} else if a.KeepGroup && a.GID != gid {
		a.Mode &^= unix.S_ISGID
	}
	if a.KeepGroup {
		a.GID = gid
	}
	if a.KeepPerms {
		a = a.withoutACLs()
		a.Mode, a.ClearACL = a.Mode&(TypeMask|0o700)|mode&(unix.S_ISGID|unix.S_ISVTX|0o077), false
	}
	return a
}

// withoutACLs is like WithoutXattrs, but keeps the other extended attributes.
func (a Attrs) withoutACLs() Attrs {
	others := maps.Clone(a.Xattrs)
	maps.DeleteFunc(others, func(name string, _ []byte) bool { return isACL(name) })
	a = a.WithoutXattrs()
	a.Xattrs = others
	return a
}

// Restored is the outcome of Restore.
type Restored struct {
	// Unsupported names what the file system cannot hold at all, such as "modes", if anything.
	Unsupported string
	// Warning is about extended attributes that need privileges, or that belong to the file system.
	Warning error
	Err     error
}

// Restore gives a file its attributes, and sets its atime to now. It does all that it can even after a failure. Owners are set where
// permitted. The caller has made the file, unless it is a directory.
func (n Node) Restore(a Attrs) Restored {
	if n.as != nil {
		reply, _, err := n.as.ask(agentRequest{Op: opRestore, Name: n.name, Attrs: &a}, n.fd)
		r := reply.restored()
		r.Err = cmp.Or(err, r.Err)
		return r
	}
	// An open file has just been made or looked at, so the cache can tell which calls would change nothing.
	var now *unix.Stat_t
	if n.name == "" {
		if st, err := statx(n.fd, "", unix.AT_EMPTY_PATH, unix.AT_STATX_DONT_SYNC); err == nil {
			now = st
		}
	}
	if a.KeepGroup || a.KeepPerms {
		var err error
		if now == nil {
			now, err = statCached(n.fd, n.name, unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW)
		}
		if err != nil {
			return Restored{Err: err}
		}
		a = a.keeping(now.Gid, now.Mode)
	}
	var r restoring
	// The order matters: chown clears set-id bits and capabilities, an ACL or a mode can take away the write permission that other
	// attributes need, and chmod rewrites a rich ACL.
	perm := a.Mode &^ TypeMask
	if now == nil || now.Uid != a.UID || now.Gid != a.GID {
		var err error
		perm, err = n.chown(a)
		r.fail(err)
	}
	names := slices.Sorted(maps.Keys(a.Xattrs))
	for _, name := range names {
		if name != accessACL && !slices.Contains(richACLs, name) {
			r.noteXattr(name, n.SetXattr(name, a.Xattrs[name]))
		}
	}
	if a.Mode&TypeMask != TypeSymlink {
		perm = n.restoreACL(a, perm, &r)
		if deniesByName(a.Xattrs[nfs4ACL]) { // the ACL widens the mode again, if it can be set
			perm &^= 0o077
		}
		if now == nil || now.Mode != a.Mode || !a.KeepPerms && (perm != a.Mode&0o777 || len(a.Xattrs) > 0 || a.ClearACL) {
			othersDir := a.Mode&TypeMask == TypeDir && (now == nil || now.Uid != euid() && euid() != 0)
			if err := n.Chmod(perm); errors.Is(err, unix.ENOTSUP) || errors.Is(err, unix.EPERM) && !othersDir {
				r.unsupported = append(r.unsupported, "modes")
			} else {
				r.fail(err)
			}
		}
	}
	for _, name := range names {
		if slices.Contains(richACLs, name) {
			r.noteXattr(name, n.SetXattr(name, a.Xattrs[name]))
		}
	}
	r.fail(n.SetTimes(a.MTime, a.Touch))
	return Restored{strings.Join(slices.Compact(slices.Sorted(slices.Values(r.unsupported))), " or "), oneLine(r.warnings), oneLine(r.errs)}
}

// restoring gathers the outcome of Restore.
type restoring struct {
	unsupported    []string
	warnings, errs []error
}

func (r *restoring) fail(err error) {
	if err != nil {
		r.errs = append(r.errs, err)
	}
}

func (r *restoring) noteXattr(name string, err error) {
	switch {
	case isACL(name) && errors.Is(err, unix.ENOTSUP):
		r.unsupported = append(r.unsupported, "ACLs of their kind")
	case err != nil && isOptional(name):
		r.warnings = append(r.warnings, err)
	default:
		r.fail(err)
	}
}

// restoreACL sets or clears a file's POSIX ACL, and returns the permission bits that are safe to set afterwards.
func (n Node) restoreACL(a Attrs, perm uint32, r *restoring) uint32 {
	if _, has := a.Xattrs[defaultACL]; !has && a.ClearACL && a.Mode&TypeMask == TypeDir {
		r.fail(n.removeXattr(defaultACL))
	}
	if acl, has := a.Xattrs[accessACL]; has {
		if err := n.SetXattr(accessACL, acl); err != nil {
			r.noteXattr(accessACL, err)
			return withoutACL(perm, acl)
		}
	} else if a.ClearACL {
		r.fail(n.removeXattr(accessACL))
	}
	return perm
}

func isOptional(xattr string) bool {
	return strings.HasPrefix(xattr, "trusted.") || strings.HasPrefix(xattr, "security.") || IsLayout(xattr)
}

// WithoutXattrs returns the attributes without the extended ones. If those had an ACL, the mode is adjusted for its loss.
func (a Attrs) WithoutXattrs() Attrs {
	if acl, has := a.Xattrs[accessACL]; has {
		a.Mode = withoutACL(a.Mode, acl)
	}
	if deniesByName(a.Xattrs[nfs4ACL]) {
		a.Mode &^= 0o077
	}
	a.Xattrs = nil
	return a
}

// withoutACL returns the mode for a file that loses its ACL. While a file has an ACL, its group bits are the ACL's mask,
// which may allow more than the owning group itself was allowed. And a user or group that the ACL names must get no more than it had.
func withoutACL(mode uint32, acl []byte) uint32 {
	for e := range aclEntries(acl) {
		switch denied := ^e.perm & 7; e.tag {
		case aclOwningGroup:
			mode &^= denied << 3
		case aclUser:
			mode &^= denied<<3 | denied
		case aclGroup:
			mode &^= denied
		}
	}
	return mode
}

// deniesByName reports whether an NFSv4 ACL denies anything to a named user or group. The ACL is a count of entries in XDR, each with a
// type, flags, a mask and a name. The names of the owner, the group and everyone else end in @.
func deniesByName(acl []byte) bool {
	const word, head, deny = 4, 16, 1
	for acl = acl[min(word, len(acl)):]; len(acl) >= head; {
		length := min(uint64(binary.BigEndian.Uint32(acl[head-word:])), uint64(len(acl)-head))
		if binary.BigEndian.Uint32(acl) == deny && !bytes.HasSuffix(acl[head:][:length], []byte("@")) {
			return true
		}
		acl = acl[min(head+(length+word-1)/word*word, uint64(len(acl))):]
	}
	return false
}

// Has reports whether the file that st describes already has all the attributes that Restore could give it, ignoring its
// times.
func (n Node) Has(a Attrs, st Stat) bool {
	if n.as != nil {
		reply, _, _ := n.as.ask(agentRequest{Op: opHas, Name: n.name, Attrs: &a, Stat: &st}, n.fd) // after an error, false is the safe answer
		return reply.Yes
	}
	a = a.keeping(st.GID, st.Mode)
	for name, want := range a.Xattrs {
		switch value, err := n.xattr(name); {
		case name == accessACL && errors.Is(err, unix.ENOTSUP):
			a.Mode = withoutACL(a.Mode, want)
		case isOptional(name) || isACL(name) && errors.Is(err, unix.ENOTSUP):
		case err != nil || !bytes.Equal(value, want):
			return false
		}
	}
	differing := st.Mode ^ a.Mode
	if deniesByName(a.Xattrs[nfs4ACL]) {
		differing &^= 0o077
	}
	if st.UID != a.UID || st.GID != a.GID {
		if euid() == 0 {
			return false
		}
		differing &^= unix.S_ISUID | unix.S_ISGID
	}
	return differing == 0
}

func oneLine(errs []error) (all error) {
	for _, err := range errs {
		if all != nil {
			err = fmt.Errorf("%w; %w", all, err)
		}
		all = err
	}
	return all
}

// chown sets the owner and the group where permitted, and returns the permission bits that are safe to set afterwards. A
// set-id bit is dropped if the user or group that it belongs to could not be set.
func (n Node) chown(a Attrs) (perm uint32, err error) {
	perm = a.Mode &^ TypeMask
	try := func(uid, gid int) error {
		return call("chown", func() error {
			if n.name == "" {
				return unix.Fchown(n.fd, uid, gid)
			}
			return unix.Fchownat(n.fd, n.name, uid, gid, unix.AT_SYMLINK_NOFOLLOW)
		})
	}
	refused := func(err error) bool {
		return errors.Is(err, unix.EPERM) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOTSUP)
	}
	if err = try(int(a.UID), int(a.GID)); err == nil {
		return perm, nil
	}
	if a.UID != euid() {
		perm &^= unix.S_ISUID
	}
	if refused(err) {
		if err = try(-1, int(a.GID)); err == nil {
			return perm, nil
		}
	}
	if a.Mode&TypeMask != TypeDir { // on a directory the bit grants nothing
		perm &^= unix.S_ISGID
	}
	if refused(err) {
		err = nil
	}
	return perm, err
}

// Chmod sets the permission bits. It refuses a symbolic link.
func (n Node) Chmod(perm uint32) error {
	if n.as != nil {
		return n.as.do(agentRequest{Op: opChmod, Name: n.name, Perm: perm}, n.fd)
	}
	if n.name == "" {
		return call("chmod", func() error { return unix.Fchmod(n.fd, perm) })
	}
	// Before Linux 6.6, chmod by name always follows links. So open the file with O_PATH, check its type, and change it
	// through that descriptor.
	f, err := Dir{File: File{fd: n.fd}}.open(n.name, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer f.Release()
	st, err := f.Stat()
	if err != nil {
		return err
	}
	return call("chmod", func() error {
		if st.Type() == TypeSymlink {
			return unix.ELOOP
		}
		return unix.Chmod(fmt.Sprintf("/proc/self/fd/%d", f.fd), perm)
	})
}

// SetTimes sets the atime to now, and the mtime as given or, with touch, to now.
func (n Node) SetTimes(mtime time.Time, touch bool) error {
	if n.as != nil {
		return n.as.do(agentRequest{Op: opSetTimes, Name: n.name, Attrs: &Attrs{MTime: mtime, Touch: touch}}, n.fd)
	}
	times := [2]unix.Timespec{{Nsec: unix.UTIME_NOW}, {Nsec: unix.UTIME_NOW}}
	if !touch {
		times[1] = unix.Timespec{Sec: mtime.Unix(), Nsec: int64(mtime.Nanosecond())}
	}
	return call("set times", func() error {
		if n.name != "" {
			return unix.UtimesNanoAt(n.fd, n.name, times[:], unix.AT_SYMLINK_NOFOLLOW)
		}
		// futimens, which x/sys lacks, is utimensat with no path.
		if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(n.fd), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0); errno != 0 {
			return errno
		}
		return nil
	})
}
