package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"nlda/internal/core/access"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// comparison compares one archived file or tree with a local path. The user may delete the local path if the comparison succeeds.
type comparison struct {
	archive                    Archive
	tally                      *report.Tally
	chooser                    selection.Chooser
	list                       *localList // nil unless only the listed paths are compared
	oneFileSystem, followLinks bool
	top                        tree.Node
	// groups has the groups that the archive hands down to top, or from there.
	groups []*uint32
	// path is the local path as it was given. If whole is set, it names the directory root. Otherwise it names the file root.Name in
	// that directory.
	path  string
	whole bool
	root  *localfs.Root

	baselines *baselines
	// seen counts the baselines that recheck should find again. leftOut says that something on either side was excluded.
	seen    int64
	leftOut atomic.Bool
	// settled is the time from which a write to any file that has a baseline is sure to change its time stamps.
	settled time.Time
	attrs   attrWarnings
}

// newComparison opens the local counterpart of the one source.
func newComparison(ctx context.Context, a Archive, t *report.Tally, all *selection.Sources, opts Options) (c *comparison, err error) {
	c = &comparison{archive: a, tally: t, path: opts.Against, oneFileSystem: opts.OneFileSystem, followLinks: opts.FollowLinks}
	if c.chooser, err = selection.NewChooser(selection.Selection{Exclude: opts.Exclude, Include: opts.Include, NoRecursion: opts.NoRecursion}); err != nil {
		return nil, err
	}
	for src, err := range all.All() {
		var trail []tree.Place
		if err == nil {
			trail, err = a.Tree().Trail(ctx, src.Path)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", src.Path, err)
		}
		c.top = trail[len(trail)-1].Node()
		for _, p := range trail[max(len(trail)-2, 0):] {
			c.groups = append(c.groups, access.HandedDown(p.Entry))
		}
	}
	if err := c.openRoot(); err != nil {
		return nil, fmt.Errorf("%s: %w", c.path, err)
	}
	c.baselines = newBaselines()
	if opts.List != nil {
		if err := c.readList(ctx, opts.List); err != nil {
			c.close()
			return nil, err
		}
	}
	return c, nil
}

func (c *comparison) openRoot() error {
	dir, name := c.path, ""
	c.whole = c.top.Entry.IsDir()
	if !c.whole {
		st, err := c.archive.Files().Lstat(c.path)
		c.whole = err == nil && st.Type() == posix.TypeDir
		switch {
		case c.whole:
			name = c.top.Entry.Name
		case strings.HasSuffix(c.path, "/"):
			return cmp.Or(err, error(syscall.ENOTDIR))
		default:
			dir, name = pathname.SplitLocal(c.path)
		}
	}
	var err error
	if c.root, err = localfs.OpenRootAfresh(c.archive.Files(), dir, name); err == nil {
		c.root.Dir = c.root.FollowingLinks(c.followLinks)
	}
	return err
}

func (c *comparison) close() {
	c.root.Close()
	c.baselines.close()
	c.list.close()
}

// choose decides on a path below the root. It does so as a put of the local path or of the list would, so that the two agree.
func (c *comparison) choose(local string, isDir bool) (choice selection.Choice) {
	switch {
	case c.list != nil:
		choice = c.list.choose(c.chooser, local, isDir)
	case !c.whole:
		choice = c.chooser.Choose(c.path, "", isDir)
	case c.top.Entry.IsDir():
		choice = c.chooser.ChooseCopy(c.path, c.top.Path, local, isDir)
	default:
		choice = c.chooser.Choose(c.path, local, isDir)
	}
	if choice != selection.Chosen {
		c.leftOut.Store(true)
	}
	return choice
}

// choosesAll reports whether every local name must be in the archive.
func (c *comparison) choosesAll() bool { return c.list == nil && c.chooser.ChoosesAll() }

// endsAt reports whether what is in a local directory is left out, since that is on another file system.
func (c *comparison) endsAt(local string, st posix.Stat) bool {
	if !c.oneFileSystem || local == "" || c.list.isOnTheWayTo(local) || c.list.spelling(local) != "" {
		return false
	}
	parent, err := c.root.Reach(pathname.Parent(local))
	if err != nil {
		return false
	}
	defer parent.Release()
	above, err := parent.Stat()
	return err == nil && above.Inode.Device != st.Inode.Device
}

// fail reports a local path as failed, and marks it so that recheck does not report it again.
func (c *comparison) fail(local string, err error) error {
	c.tally.Fail(c.root.PathOf(local), err)
	return c.baselines.put(local, baseline{Failed: true})
}

// checkLink refuses a local path that is a link to a directory, of which the archive has only the link: rm -r with a slash after
// the path would empty that directory.
func (c *comparison) checkLink() error {
	_, err := c.archive.Files().Lstat(c.path + "/")
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ELOOP) {
		return nil
	}
	return errOnlyLink
}

var errOnlyLink = errors.New("the archive has only this symbolic link, and not the directory that it leads to: a put with / after the path stores that")
