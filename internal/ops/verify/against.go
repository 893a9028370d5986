package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"
	"time"

	"nlda/internal/base/pace"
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
	// waiting holds files of one directory, whose baselines are taken together.
	waiting []tree.Planned
	// seen counts the baselines that recheck should find again. leftOut says that something on either side was excluded.
	seen    int64
	leftOut bool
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
	c.leftOut = c.leftOut || out
	return out
}

// fail reports a local path as failed, and marks it so that recheck does not report it again.
func (c *comparison) fail(local string, err error) error {
	c.tally.Fail(c.root.PathOf(local), err)
	return c.baselines.put(local, baseline{Failed: true})
}

// plan walks the archived side, takes the baseline of each entry and its local counterpart, and adds the files to a plan.
func (c *comparison) plan(ctx context.Context, all *selection.Sources, files *tree.Plan) error {
	localOf := func(below string) string { return pathname.Join(c.root.Name, below) }
	filter := selection.NewFilter(func(_, below string, isDir bool) bool { return c.excludes(localOf(below), isDir) })
	err := c.archive.Tree().WalkFiltered(ctx, c.tally, all, filter, func(f tree.Planned, _ bool) error {
		f.Local = localOf(strings.TrimPrefix(f.Path[len(c.top.Path):], "/"))
		if n := len(c.waiting); n == posix.MaxMany || n > 0 && pathname.Parent(c.waiting[0].Local) != pathname.Parent(f.Local) {
			if err := c.baselineWaiting(files); err != nil {
				return err
			}
		}
		if f.Entry.IsDir() {
			return c.baselineDir(f)
		}
		c.waiting = append(c.waiting, f)
		return nil
	})
	if err != nil {
		return err
	}
	if err := c.baselineWaiting(files); err != nil {
		return err
	}
	// A write in the same tick of the file system's clock as the previous write leaves the time stamps unchanged. So wait until a
	// whole tick has passed since the baselines were taken, which does not depend on the two clocks agreeing. Any write then either
	// came before the reads, and is compared, or changes the time stamps, and is found by recheck.
	return pace.Sleep(ctx, time.Until(c.settled))
}

// baselineDir takes the baseline of a directory. It returns fs.SkipDir if there is no local directory to compare it with.
func (c *comparison) baselineDir(f tree.Planned) error {
	c.tally.Add(report.Summary{Dirs: 1})
	if c.archive.User().May(f.Entry, access.ToList) != nil { // the walk of the archive reports this
		return c.baselines.put(f.Local, baseline{Failed: true})
	}
	dir, err := c.root.Cursor.Dir(f.Local)
	var st posix.Stat
	if err == nil {
		st, err = dir.Stat()
	}
	if err != nil {
		if err := c.fail(f.Local, fmt.Errorf("the archive has a directory here: %w", err)); err != nil {
			return err
		}
		return fs.SkipDir
	}
	if err := c.compareAttrs(dir, ".", f, st); err != nil {
		c.attrs.warn(c.tally, c.root.PathOf(f.Local), err)
	}
	c.seen++
	return c.baselines.put(f.Local, newBaseline(st, f.Entry))
}

// baselineWaiting takes the baselines of the waiting files, compares their types, sizes and link targets, and adds them to the plan.
// A file that differs is added too, so that its stored data is still checked.
func (c *comparison) baselineWaiting(files *tree.Plan) error {
	waiting := c.waiting
	c.waiting = c.waiting[:0]
	if len(waiting) == 0 {
		return nil
	}
	names := make([]string, len(waiting))
	for i, f := range waiting {
		_, names[i] = pathname.Split(f.Local)
	}
	stats := make([]posix.Found, len(names))
	dir, dirErr := c.root.Cursor.Dir(pathname.Parent(waiting[0].Local))
	if dirErr == nil {
		stats = dir.LstatAll(names) // recheck finds out if a cached name has misled this
	}
	for i, f := range waiting {
		if errors.Is(stats[i].Err, fs.ErrNotExist) { // this host may have cached that the name does not exist
			stats[i] = dir.LstatAfresh(names[i:i+1], posix.Listing{})[0]
		}
		st, err := stats[i].Stat, cmp.Or(dirErr, stats[i].Err)
		if err == nil {
			err = localfs.DiffersAt(dir, names[i], st, f.Entry)
		}
		if err == nil && !c.whole && st.Type() == posix.TypeSymlink {
			err = c.checkLink()
		}
		if err != nil {
			f.Flags |= alreadyFailed
			err = c.fail(f.Local, err)
		} else {
			c.seen++
			err = c.baselines.put(f.Local, newBaseline(st, f.Entry))
			if settled := time.Now().Add(st.Tick()); st.Type() == posix.TypeFile && settled.After(c.settled) {
				c.settled = settled
			}
		}
		if err != nil {
			return err
		}
		if err := files.Add(f); err != nil {
			return err
		}
	}
	return nil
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
