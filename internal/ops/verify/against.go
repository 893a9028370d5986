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

	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// comparison compares one archived file or tree with a local path. The user may delete the local path if the comparison succeeds.
type comparison struct {
	archive Archive
	tally   *report.Tally
	exclude selection.Excluder
	top     tree.Node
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
func newComparison(ctx context.Context, a Archive, t *report.Tally, all *selection.Sources, path string) (*comparison, error) {
	c := &comparison{archive: a, tally: t, exclude: all.Excluder(), path: path}
	for src, err := range all.All() {
		if err == nil {
			c.top, err = a.Tree().Resolve(ctx, src.Path)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", src.Path, err)
		}
	}
	if err := c.openRoot(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	c.baselines = newBaselines()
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
	c.root, err = localfs.OpenRootAfresh(c.archive.Files(), dir, name)
	return err
}

func (c *comparison) close() {
	c.root.Close()
	c.baselines.close()
}

// excludes reports whether a path below the root is excluded. It decides as a put of the local path would, so that the two agree.
func (c *comparison) excludes(local string, isDir bool) bool {
	if !c.whole {
		local = ""
	}
	out := c.exclude.Excludes(c.path, local, isDir) || c.top.Entry.IsDir() && c.exclude.ExcludesByPath(c.top.Path, local, isDir)
	if out {
		c.leftOut.Store(true)
	}
	return out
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
	return errors.New("the archive has only this symbolic link, and not the directory that it leads to: a put with / after the path stores that")
}
