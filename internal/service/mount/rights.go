package mount

import (
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

func attrsOf(info *fta.Info) posix.Attrs {
	return posix.Attrs{Mode: info.Perm, UID: info.UID, GID: info.GID, Xattrs: info.Xattrs}
}

// checkShareable refuses to share what lies within a directory that is closed to some. The kernel cannot apply the rights of what is
// above the mount's top.
func checkShareable(aboveTop []fta.Info) error {
	for _, dir := range aboveTop {
		if !attrsOf(&dir).AllowsEveryone(posix.Search) {
			return fault.Errorf(fault.Invalid, "%s is closed to some users, so --allow-other cannot start below it: mount %[1]s itself", dir.Path)
		}
	}
	return nil
}

// shown returns a trail as the kernel is to see it. If a shared mount has ceased to be shareable, only root may enter its top.
func (s *server) shown(trail []fta.Info) []fta.Info {
	top := s.nodes.topDepth
	if !s.shared || len(trail) <= top {
		return trail
	}
	if err := checkShareable(trail[:top]); err != nil {
		s.log.failure("share", trail[top].Path, 0, err)
		trail = slices.Clone(trail)
		trail[top].Perm, trail[top].UID, trail[top].Xattrs = 0o700, 0, nil
	}
	return trail
}

// justAttrs is the access for a request that returns a node's attributes. It needs no rights.
const justAttrs = 0

// accept compares a new trail with the nodes on the way to n, and tells the kernel of changed rights. It returns fta.ErrStale if the
// trail no longer goes through n.
//
// The kernel has checked the request, but by rights that can be some seconds old. So accept checks again those that have just changed: the
// caller must be able to search the directories above n, and must have the access want to n. Otherwise a user who closed a directory, and
// then put a secret in it, would be let down.
func (s *server) accept(caller fuse.Caller, n *node, want uint32, trail []fta.Info, at time.Time) error {
	trail = s.shown(trail)
	c := s.nodes.compare(n, trail, at)
	for _, id := range c.changed {
		if id != n.id || want != justAttrs { // or else the kernel would discard the answer, and go by the old rights once more
			s.kernel.InodeNotify(id, -1, 0) // which fails only if the kernel has forgotten the node
		}
	}
	if c.moved {
		return fta.ErrStale
	} else if !s.shared || caller.Uid == 0 || want == justAttrs || len(c.unchecked) == 0 {
		return nil
	}
	user := posix.User{UID: caller.Uid, GID: caller.Gid, Groups: groupsOf(caller.Pid)}
	for _, depth := range c.unchecked {
		needed := uint32(posix.Search)
		if depth == n.depth {
			needed = want
		}
		if !attrsOf(&trail[depth]).Allows(user, needed) {
			return report.ErrForbidden
		}
	}
	return nil
}
