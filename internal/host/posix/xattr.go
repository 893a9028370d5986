package posix

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// The extended attributes that hold POSIX ACLs.
const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
)

const nfs4ACL = "system.nfs4_acl"

// richACLs are the extended attributes that hold the ACLs of NFSv4, GPFS and SMB. Only the same kind of file system can take one.
var richACLs = []string{nfs4ACL, "system.nfs4_dacl", "system.nfs4_sacl", "system.gpfs_nfs4_acl", "system.cifs_acl", "system.richacl"}

func isACL(name string) bool {
	return name == accessACL || name == defaultACL || slices.Contains(richACLs, name)
}

// OnlyACLs returns the POSIX ACLs among some extended attributes, or nil if there are none.
func OnlyACLs(xattrs map[string][]byte) (acls map[string][]byte) {
	for _, name := range []string{accessACL, defaultACL} {
		if acl, has := xattrs[name]; has && acls == nil {
			acls = map[string][]byte{name: acl}
		} else if has {
			acls[name] = acl
		}
	}
	return acls
}

// maxXattr is the kernel's limit on a value, and on the list of names.
const maxXattr = 64 << 10

// maxXattrs is the total size of values after which Xattrs stops reading. An archive refuses a file with that much anyway,
// so stopping never loses an attribute silently.
const maxXattrs = 320 << 10

// layoutPrefixes start the names of attributes that say where and how a file system keeps a file. They mean
// something only at the place that the file came from.
var layoutPrefixes = []string{
	"lustre.", "trusted.lov", "trusted.lma", "trusted.lmv", "trusted.dmv", "trusted.link", "trusted.som",
	"trusted.hsm", "trusted.fid", "trusted.version", "trusted.projid", "ceph.", "gpfs.", "system.gpfs_",
	"dmapi.", "beegfs.", "user.beegfs.", "user.panfs.", "trusted.gfid", "trusted.glusterfs.", "security.selinux",
}

// IsLayout reports whether an extended attribute belongs to the file system rather than to the file.
func IsLayout(name string) bool {
	return !isACL(name) && slices.ContainsFunc(layoutPrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// Node is a file whose attributes can be read and set: an open one, or one that is reached by name because it
// cannot be opened, such as a symbolic link.
type Node struct {
	fd   int
	name string // if set, fd is the directory
	as   *Agent
	// follows says that the extended attributes to read are those of what a link at the name leads to.
	follows bool
}

// Node returns the open file as a Node.
func (f File) Node() Node { return Node{fd: f.fd, as: f.as} }

// Child returns a file in the directory as a Node.
func (d Dir) Child(name string) Node { return Node{d.fd, name, d.as, d.follows} }

// path returns a path to the file by way of its directory's descriptor. It is needed because only the newest kernels have
// *at calls for extended attributes.
func (n Node) path() string { return fmt.Sprintf("/proc/self/fd/%d/%s", n.fd, n.name) }

// Xattrs returns the extended attributes that this user may see, ACLs among them.
func (n Node) Xattrs() (map[string][]byte, error) {
	if n.as != nil {
		reply, _, err := n.as.ask(agentRequest{Op: opXattrs, Name: n.name, Follow: n.follows}, n.fd)
		return reply.Xattrs, err
	}
	names, err := readSized("listxattr", func(buf []byte) (int, error) {
		if n.name == "" {
			return unix.Flistxattr(n.fd, buf)
		} else if n.follows {
			return unix.Listxattr(n.path(), buf)
		}
		return unix.Llistxattr(n.path(), buf)
	})
	if errors.Is(err, unix.ENOTSUP) {
		return nil, nil
	}
	if err != nil || len(names) == 0 {
		return nil, err
	}
	xattrs, total := map[string][]byte{}, 0
	for name := range strings.SplitSeq(strings.TrimSuffix(string(names), "\x00"), "\x00") {
		value, err := n.xattr(name)
		switch {
		case err == nil:
			xattrs[name], total = value, total+len(value)
			if total > maxXattrs {
				return xattrs, nil
			}
		case !errors.Is(err, unix.ENODATA) && !IsLayout(name):
			return nil, fmt.Errorf("attribute %s: %w", name, err)
		}
	}
	return xattrs, nil
}

func (n Node) xattr(name string) ([]byte, error) {
	return readSized("getxattr", func(buf []byte) (int, error) {
		if n.name == "" {
			return unix.Fgetxattr(n.fd, name, buf)
		} else if n.follows {
			return unix.Getxattr(n.path(), name, buf)
		}
		return unix.Lgetxattr(n.path(), name, buf)
	})
}

// readSized calls read once to learn the size of the result, which for most files is zero, and then again to get the
// result.
func readSized(name string, read func([]byte) (int, error)) (buf []byte, err error) {
	err = call(name, func() error {
		size, err := read(nil)
		if err != nil || size == 0 {
			return err
		}
		buf = make([]byte, size)
		if size, err = read(buf); errors.Is(err, unix.ERANGE) { // it has just grown
			buf = make([]byte, maxXattr)
			size, err = read(buf)
		}
		buf = buf[:max(size, 0)]
		return err
	})
	return buf, err
}

// SetXattr sets an extended attribute.
func (n Node) SetXattr(name string, value []byte) error {
	if n.as != nil {
		return n.as.do(agentRequest{Op: opSetXattr, Name: n.name, Other: name, Value: value}, n.fd)
	}
	return call("set attribute "+name, func() error {
		if n.name == "" {
			return unix.Fsetxattr(n.fd, name, value, 0)
		}
		return unix.Lsetxattr(n.path(), name, value, 0)
	})
}

func (n Node) removeXattr(name string) error {
	err := call("remove attribute "+name, func() error {
		if n.name == "" {
			return unix.Fremovexattr(n.fd, name)
		}
		return unix.Lremovexattr(n.path(), name)
	})
	if errors.Is(err, unix.ENODATA) || errors.Is(err, unix.ENOTSUP) {
		return nil
	}
	return err
}

// PassesOnACL reports whether files made in the directory may inherit an ACL.
func (d Dir) PassesOnACL() bool {
	if d.as != nil {
		reply, _, err := d.as.ask(agentRequest{Op: opPassesOnACL}, d.fd)
		return reply.Yes || err != nil
	}
	_, err := d.Node().xattr(defaultACL)
	return !errors.Is(err, unix.ENODATA) && !errors.Is(err, unix.ENOTSUP)
}

// WithoutCapabilities returns extended attributes less the one that grants capabilities to a program.
func WithoutCapabilities(xattrs map[string][]byte) map[string][]byte {
	rest := maps.Clone(xattrs)
	delete(rest, "security.capability")
	return rest
}
