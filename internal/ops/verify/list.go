package verify

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"iter"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/core/pathname"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
)

var errEmptyList = fault.Errorf(fs.ErrNotExist, "nothing was checked, since the list of files is empty")

// localList has the local paths that a comparison is limited to. It is safe for concurrent use.
type localList struct {
	mu sync.Mutex
	// byPath has each listed path as it was written, under listed and its path below the root. Under above it has the directories
	// on the way to those.
	byPath *spill.Map
	locals *spill.Sorter
	err    error
}

const listed, above = "=", "/"

// readList reads the list. A path in it starts from the working directory, as for a put or an rm.
func (c *comparison) readList(ctx context.Context, names iter.Seq2[string, error]) error {
	if !c.top.Entry.IsDir() {
		return fault.Errorf(fault.Invalid, "with a list of files, %s must be a directory", c.top.Path)
	}
	c.list = &localList{byPath: spill.NewMap(spill.Budget), locals: spill.NewSorter(spill.Budget)}
	workDir, root := c.archive.Files().Absolute("."), path.Clean(c.archive.Files().Absolute(c.path))
	result := errEmptyList
	for name, err := range names {
		if err != nil {
			return fault.Errorf(fault.Invalid, "the list of files: %w", err)
		}
		absolute := name
		if !path.IsAbs(name) {
			absolute = workDir + "/" + name
		}
		local, err := filepath.Rel(root, absolute)
		if err != nil || name == "" || !filepath.IsLocal(local) || slices.Contains(strings.Split(name, "/"), "..") {
			return fault.Errorf(fault.Invalid, "%q is in the list, but is not a path in %s without ..", name, c.path)
		} else if local == "." {
			local = ""
		}
		if result = cmp.Or(c.list.add(local, name), ctx.Err()); result != nil {
			break
		}
	}
	return result
}

func (l *localList) add(local, written string) error {
	for dir := local; dir != "" && l.err == nil; {
		if dir = pathname.Parent(dir); l.get(above+dir) != nil {
			break
		}
		l.err = cmp.Or(l.err, l.byPath.Put(above+dir, []byte{1}))
	}
	if l.err != nil || l.get(listed+local) != nil && !passesLink(written) {
		return l.err
	}
	return errors.Join(l.byPath.Put(listed+local, []byte(written)), l.locals.Add([]byte(listed+local), []byte(listed+local)))
}

func (l *localList) close() {
	if l != nil {
		l.byPath.Close()
		l.locals.Close()
	}
}

// get keeps its first error for checkListed.
func (l *localList) get(key string) []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	value, err := l.byPath.Get(key)
	l.err = cmp.Or(l.err, err)
	return value
}

func (l *localList) isOnTheWayTo(dir string) bool { return l != nil && l.get(above+dir) != nil }

// spelling returns a path as the list has it, or "".
func (l *localList) spelling(local string) string {
	if l == nil {
		return ""
	}
	return string(l.get(listed + local))
}

// passesLink reports whether a path is written so that, if it names a link, it stands for what that leads to.
func passesLink(written string) bool {
	return strings.HasSuffix(written, "/") || strings.HasSuffix(written, "/.")
}

// choose decides as a put of the list would. That takes a source that lies in another as a part of that one.
func (l *localList) choose(by selection.Chooser, local string, isDir bool) selection.Choice {
	choice := selection.LeftOut
	for top, more := local, true; more; top, more = pathname.Parent(top), top != "" && by.Recurses() {
		if written := l.get(listed + top); written != nil {
			choice = by.Choose(string(written), strings.TrimPrefix(local[len(top):], "/"), isDir)
		}
	}
	if choice == selection.LeftOut && isDir && l.isOnTheWayTo(local) && !l.isExcluded(by, local) {
		return selection.OnTheWay
	}
	return choice
}

// isExcluded reports whether a directory, which choose has left out, lies in a source and so takes the sources in it along.
func (l *localList) isExcluded(by selection.Chooser, dir string) bool {
	for ; by.Recurses(); dir = pathname.Parent(dir) {
		if l.get(listed+dir) != nil {
			return true
		} else if dir == "" {
			break
		}
	}
	return false
}

// checkListed fails each listed path that is chosen, but that neither side's walk has met.
func (c *comparison) checkListed(ctx context.Context) error {
	if c.list == nil {
		return nil
	}
	for value, err := range c.list.locals.Values() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		local := string(value[len(listed):])
		if first, err := c.baselines.get(local); err != nil {
			return err
		} else if first != nil {
			continue
		}
		st, err := c.archive.Files().Lstat(c.root.PathOf(local))
		if err == nil && st.Special() || c.isLeftOut(local, err == nil && st.Type() == posix.TypeDir) {
			continue
		}
		c.tally.Fail(c.root.PathOf(local), errors.New("it is in the list, but not in the archive"))
	}
	return c.list.err
}

// isLeftOut reports whether a path is not chosen, or lies in a directory that is left out.
func (c *comparison) isLeftOut(local string, isDir bool) bool {
	out := c.choose(local, isDir) != selection.Chosen
	for !out && local != "" {
		local = pathname.Parent(local)
		out = c.choose(local, true) == selection.LeftOut
	}
	return out
}
