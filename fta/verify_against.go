package fta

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
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
)

// comparison holds one archived file or tree against a local path, which its user will delete if all is well.
type comparison struct {
	*Archive
	tally   *report.Tally
	exclude selection.Excluder
	top     node
	// path is the local one, as it was given. If whole is set it is the directory root, and otherwise the file root.name in that.
	path  string
	whole bool
	root  *localRoot

	looks *looks
	// waiting has files of one directory, to be looked at together.
	waiting []planned
	// seen counts the looks that recheck should come upon again. leftOut says that something on either side was excluded.
	seen    int64
	leftOut bool
	// settled is when a write to any file that has been looked at is sure to move its time stamps.
	settled time.Time
	attrs   attrWarnings
}

// newComparison opens the local counterpart of the one source.
func (a *Archive) newComparison(ctx context.Context, t *report.Tally, all *selection.Sources, path string) (*comparison, error) {
	c := &comparison{Archive: a, tally: t, exclude: all.Excluder(), path: path}
	for src, err := range all.All() {
		if err == nil {
			c.top, err = a.resolver().resolve(ctx, src.Path)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", src.Path, err)
		}
	}
	if err := c.openRoot(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	c.looks = newLooks()
	return c, nil
}

func (c *comparison) openRoot() error {
	dir, name := c.path, ""
	if c.whole = c.top.entry.IsDir(); !c.whole {
		st, err := c.agent.Lstat(c.path)
		switch c.whole = err == nil && st.Type() == posix.TypeDir; {
		case c.whole:
			name = c.top.entry.Name
		case strings.HasSuffix(c.path, "/"):
			return cmp.Or(err, error(syscall.ENOTDIR))
		default:
			dir, name = pathname.SplitLocal(c.path)
		}
	}
	opened, err := c.agent.OpenDirAfresh(cmp.Or(dir, "."))
	if err == nil {
		c.root = &localRoot{opened, dir, name, posix.NewCursor(opened)}
	}
	return err
}

func (c *comparison) close() {
	c.root.close()
	c.looks.close()
}

// excludes judges a path below the root as a put of the local path would, so that the two agree on what is left out.
func (c *comparison) excludes(local string, isDir bool) bool {
	if !c.whole {
		local = ""
	}
	out := c.exclude.Excludes(c.path, local, isDir) || c.top.entry.IsDir() && c.exclude.ExcludesByPath(c.top.path, local, isDir)
	c.leftOut = c.leftOut || out
	return out
}

// fail reports a local path, and spares it the second look.
func (c *comparison) fail(local string, err error) error {
	c.tally.Fail(c.root.pathOf(local), err)
	return c.looks.put(local, look{Failed: true})
}

// plan walks the archived side, takes the first look at the local counterpart of each entry, and adds the files to a plan.
func (c *comparison) plan(ctx context.Context, all *selection.Sources, files *plan) error {
	localOf := func(below string) string { return pathname.Join(c.root.name, below) }
	sieve := selection.NewSieve(func(_, below string, isDir bool) bool { return c.excludes(localOf(below), isDir) })
	err := c.walkSieved(ctx, c.tally, all, sieve, func(f planned, _ bool) error {
		f.local = localOf(strings.TrimPrefix(f.path[len(c.top.path):], "/"))
		if n := len(c.waiting); n == posix.MaxMany || n > 0 && pathname.Parent(c.waiting[0].local) != pathname.Parent(f.local) {
			if err := c.lookAtWaiting(files); err != nil {
				return err
			}
		}
		if f.entry.IsDir() {
			return c.lookAtDir(f)
		}
		c.waiting = append(c.waiting, f)
		return nil
	})
	if err != nil {
		return err
	}
	if err := c.lookAtWaiting(files); err != nil {
		return err
	}
	// A write in the same tick of the file system's clock as the one before leaves the stamps as they are. A whole tick after the
	// look, that is over whatever the clock reads. So a write is either in what is read from now on, or shows in the stamps.
	return pace.Sleep(ctx, time.Until(c.settled))
}

// lookAtDir returns fs.SkipDir if there is no local directory to compare an archived one with.
func (c *comparison) lookAtDir(f planned) error {
	c.tally.Add(report.Summary{Dirs: 1})
	if c.user.May(f.entry, access.ToList) != nil { // the walk tells of that
		return c.looks.put(f.local, look{Failed: true})
	}
	dir, err := c.root.cursor.Dir(f.local)
	var st posix.Stat
	if err == nil {
		st, err = dir.Stat()
	}
	if err != nil {
		return cmp.Or(c.fail(f.local, fmt.Errorf("the archive has a directory here: %w", err)), fs.SkipDir)
	}
	if err := c.compareAttrs(dir, ".", f, st); err != nil {
		c.attrs.warn(c.tally, c.root.pathOf(f.local), err)
	}
	c.seen++
	return c.looks.put(f.local, newLook(st, f.entry))
}

// lookAtWaiting settles all about the waiting files that needs no data, and plans them. The stored data of one that differs is
// still checked.
func (c *comparison) lookAtWaiting(files *plan) error {
	waiting := c.waiting
	if c.waiting = c.waiting[:0]; len(waiting) == 0 {
		return nil
	}
	names := make([]string, len(waiting))
	for i, f := range waiting {
		_, names[i] = pathname.Split(f.local)
	}
	stats := make([]posix.Found, len(names))
	dir, dirErr := c.root.cursor.Dir(pathname.Parent(waiting[0].local))
	if dirErr == nil {
		stats = dir.LstatAll(names) // recheck finds out if a cached name has misled this
	}
	for i, f := range waiting {
		if errors.Is(stats[i].Err, fs.ErrNotExist) { // this host may only have cached that
			stats[i] = dir.LstatAfresh(names[i:i+1], posix.Listing{})[0]
		}
		st, err := stats[i].Stat, cmp.Or(dirErr, stats[i].Err)
		if err == nil {
			err = differsAt(dir, names[i], st, f.entry)
		}
		if err == nil && !c.whole && st.Type() == posix.TypeSymlink {
			err = c.checkLink()
		}
		if err != nil {
			f.flags |= knownToDiffer
			err = c.fail(f.local, err)
		} else {
			c.seen++
			err = c.looks.put(f.local, newLook(st, f.entry))
			if settled := time.Now().Add(st.Tick()); st.Type() == posix.TypeFile && settled.After(c.settled) {
				c.settled = settled
			}
		}
		if err != nil {
			return err
		}
		if err := files.add(f); err != nil {
			return err
		}
	}
	return nil
}

// checkLink refuses a local path that is a link to a directory, of which the archive has only the link: rm -r with a slash after
// the path would empty that directory.
func (c *comparison) checkLink() error {
	if _, err := c.agent.Lstat(c.path + "/"); errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ELOOP) {
		return nil
	}
	return errors.New("the archive has only this symbolic link, and not the directory that it leads to: a put with / after the path stores that")
}
