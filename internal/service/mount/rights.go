package mount

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// checkShareable refuses to share a directory that lies within a private one. The kernel knows nothing of what is above the mount's
// top, and would show anyone the names that it has cached.
func checkShareable(toTop []fta.Info) error {
	for _, above := range toTop[:len(toTop)-1] {
		if above.Perm&posix.Search == 0 {
			return fault.Errorf(fault.Invalid, "%s is closed to other users, so --allow-other cannot start below it: mount %s itself", above.Path, above.Path)
		}
	}
	return nil
}

// accept compares a new trail with the nodes on the way to n, and tells the kernel of changed rights. It returns fta.ErrStale if the
// trail no longer goes through n.
//
// The kernel has checked the request, but by rights that can be some seconds old. So accept checks again wherever that may matter: the
// caller must be able to search the directories above n, and must have the access want to n. Otherwise a user who had just closed a
// directory, and then put a secret in it, would be let down.
func (s *server) accept(caller fuse.Caller, n *node, want uint32, trail []fta.Info, at time.Time) error {
	c := s.nodes.compare(n, trail, at)
	for _, id := range c.changed {
		s.kernel.InodeNotify(id, -1, 0) // which fails only if the kernel has forgotten the node
	}
	if c.moved {
		return fta.ErrStale
	} else if !s.shared || caller.Uid == 0 || want == 0 {
		return nil
	}
	var user *posix.User
	for _, depth := range c.unchecked {
		info, needed := &trail[depth], uint32(posix.Search)
		if depth == n.depth {
			needed = want
		}
		if all := needed * 0o111; info.Perm&all == all && len(info.Xattrs) == 0 {
			continue
		}
		if user == nil {
			user = &posix.User{UID: caller.Uid, GID: caller.Gid, Groups: groupsOf(caller.Pid)}
		}
		if !(posix.Attrs{Mode: info.Perm, UID: info.UID, GID: info.GID, Xattrs: info.Xattrs}).Allows(*user, needed) {
			return report.ErrForbidden
		}
	}
	return nil
}
