package verify

import (
	"bytes"
	"fmt"
	"maps"
	"strings"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// compareAttrs says how the mode, owner, mtime and extended attributes of a name in a local directory differ from the archived
// ones, if so. It passes over what a put would not store as it is.
func (c *comparison) compareAttrs(dir posix.Dir, name string, f tree.Planned, st posix.Stat) error {
	stored := f.Entry
	// A put gives no attributes to the root, nor to another user's directory.
	if f.Path == "/" || stored.IsDir() && !c.archive.User().Owns(stored) {
		return nil
	}
	local := catalog.Entry{Mode: st.Mode, UID: st.UID, GID: st.GID, Xattrs: maps.Clone(stored.Xattrs)}
	// Setting an extended attribute changes the ctime. So if the inode and the ctime are still those of the file that was stored,
	// its extended attributes need not be read.
	if stored.Source != (catalog.Stamp{Inode: st.Inode.Number, CTime: catalog.TimeOf(st.CTime)}) {
		var err error
		if local.Xattrs, err = dir.Child(name).Xattrs(); err != nil {
			return fmt.Errorf("its extended attributes cannot be compared: %w", err)
		}
	}
	// The entry may come from a restricted user's put, which changes the owner and drops some bits, or from a put that kept
	// everything. Either form counts as a match.
	adopted := local
	adopted.Xattrs = maps.Clone(local.Xattrs)
	c.archive.User().Adopt(&adopted)
	for _, group := range c.groups {
		if group != nil && *group == stored.GID {
			access.Inherit(&adopted, group)
		}
	}
	access.KeepShare(&adopted, stored)

	var found []string
	if stored.Mode != local.Mode && stored.Mode != adopted.Mode {
		found = append(found, fmt.Sprintf("the mode is %04o, not %04o", local.Mode&^posix.TypeMask, stored.Mode&^posix.TypeMask))
	}
	if stored.UID != local.UID && stored.UID != adopted.UID || stored.GID != local.GID && stored.GID != adopted.GID {
		found = append(found, fmt.Sprintf("the owner is %d:%d, not %d:%d", local.UID, local.GID, stored.UID, stored.GID))
	}
	// A directory's mtime is not compared. It changes with any name in the directory, even an excluded one, and the names are
	// compared anyway.
	if want := stored.MTime.Time(); !stored.IsDir() && !st.HasMTime(want) {
		found = append(found, fmt.Sprintf("the mtime is %s, not %s", st.MTime.Format(time.RFC3339Nano), want.Format(time.RFC3339Nano)))
	}
	if !maps.EqualFunc(c.ownXattrs(stored.Xattrs), c.ownXattrs(local.Xattrs), bytes.Equal) {
		found = append(found, "the extended attributes (xattrs or ACLs) are others")
	}
	if len(found) == 0 {
		return nil
	}
	return fmt.Errorf("its attributes differ from the archived ones: %s", strings.Join(found, "; "))
}

// ownXattrs returns the extended attributes less those that belong to a file system, and those that the user cannot store.
func (c *comparison) ownXattrs(xattrs map[string][]byte) map[string][]byte {
	xattrs = maps.Clone(xattrs)
	c.archive.User().LimitXattrs(xattrs)
	maps.DeleteFunc(xattrs, func(name string, _ []byte) bool { return posix.IsLayout(name) })
	return xattrs
}

// maxAttrWarnings is how many files get a warning of their own for differing attributes. After a chown -R, all files differ.
const maxAttrWarnings = 10

// attrWarnings counts the files whose attributes differ.
type attrWarnings struct{ count int64 }

func (w *attrWarnings) warn(t *report.Tally, path string, err error) {
	w.count++
	if w.count <= maxAttrWarnings {
		t.Warn(path, err)
	}
}

func (w *attrWarnings) summarise(t *report.Tally) {
	if more := w.count - maxAttrWarnings; more > 0 {
		t.Warn("", fmt.Errorf("the attributes of %s differ too", report.Plural(more, "more file", "more files")))
	}
}
