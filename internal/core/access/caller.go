package access

import (
	"os"

	"nlda/internal/host/posix"
)

// Caller is the user for whom a daemon makes calls. As on the host, the user id 0 is root.
type Caller struct {
	UID, GID uint32
	Groups   []uint32
	// Admin lets the caller make any change of owner, and see and cancel the jobs of all users.
	Admin bool
	// Dir is where relative local paths start.
	Dir   string
	Umask uint32
}

// Self returns this process as a caller. It is an admin, since it has the keyring.
func Self() Caller {
	c := Caller{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Admin: true, Umask: posix.Umask()}
	groups, _ := os.Getgroups() // which fails only for want of room
	for _, gid := range groups {
		c.Groups = append(c.Groups, uint32(gid))
	}
	return c
}

// ids returns the user as the host knows it.
func (c Caller) ids() posix.User { return posix.User{UID: c.UID, GID: c.GID, Groups: c.Groups} }

// NewAgent returns an agent that reaches local files with the caller's ids, directory and umask.
func NewAgent(c Caller) *posix.Agent { return posix.NewAgent(c.ids(), c.Dir, c.Umask) }
