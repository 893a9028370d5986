package put

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/units"
	"nlda/internal/host/posix"
)

// walkSources puts the sources. Consecutive sources in one directory are handled together, so that a long list needs few lookups.
func (p *putter) walkSources(ctx context.Context, all *selection.Sources, dest string) error {
	var from, to string
	var local, as []string
	flush := func() error {
		defer func() { local, as = nil, nil }()
		return p.walkSiblings(ctx, from, to, local, as)
	}
	for src, err := range all.All() {
		if err != nil {
			return err
		}
		if covered(p.archive.Files(), src) {
			continue
		}
		target, err := pathname.Clean(pathname.Join(dest, src.Target))
		if err != nil {
			// The error's kind is dropped, since it concerns only this source and not the whole request.
			p.tally.Fail(src.Path, errors.New(err.Error()))
			continue
		}
		dir, name := locate(p.archive.Files(), src.Path)
		if dir != from || path.Dir(target) != to || len(local) == localfs.NamesAtOnce || target == "/" {
			if err := flush(); err != nil {
				return err
			}
		}
		if target == "/" {
			if err := p.walkIntoRoot(ctx, dir, name); err != nil {
				return err
			}
			continue
		}
		from, to, local, as = dir, path.Dir(target), append(local, name), append(as, path.Base(target))
	}
	if err := flush(); err != nil {
		return err
	}
	return p.filter.CheckAnythingKept(p.tally)
}

func (p *putter) walkSiblings(ctx context.Context, from, to string, local, as []string) error {
	if len(local) == 0 {
		return nil
	}
	dir, err := p.reach(ctx, to, p.originals(pathname.Join(from, local[0])))
	if err != nil && !errors.Is(err, errNotDir) && !errors.Is(err, report.ErrForbidden) {
		return err
	}
	var parent *localDir
	if err == nil {
		parent, err = openParentAfresh(p.archive.Files(), from)
	}
	if err != nil {
		for _, name := range local {
			p.tally.FailSource(pathname.Join(from, name), err)
		}
		return nil
	}
	defer parent.Release()
	return p.walkNames(ctx, parent, dir, local, as)
}

// originals returns the local directories on the way to a source, if the option Parents is set. The last directories on the way to
// its target are copies of them.
func (p *putter) originals(source string) (paths []string) {
	for dir := filepath.Dir(filepath.Clean(source)); p.Parents && dir != "." && dir != "/"; dir = filepath.Dir(dir) {
		paths = append(paths, dir)
	}
	slices.Reverse(paths)
	return paths
}

// walkIntoRoot puts the contents of a local directory straight into the root, which takes no attributes from it.
func (p *putter) walkIntoRoot(ctx context.Context, from, name string) error {
	parent, err := openParentAfresh(p.archive.Files(), from)
	var local *localDir
	if err == nil {
		defer parent.Release()
		local, err = parent.sub(name)
	}
	if err != nil {
		p.tally.FailSource(pathname.Join(from, name), fmt.Errorf("only a directory can be stored as /: %w", err))
		return nil
	}
	defer local.Release()
	root, err := p.reach(ctx, "/", nil)
	if err != nil {
		return err
	}
	st, err := local.Stat()
	if err != nil {
		return err
	}
	return p.walkDir(ctx, local, st, root)
}

// walkDir puts the contents of a directory, whose stat before the walk was st. If the directory changes before everything below it
// is done, a file may have been missed, so that is reported as a failure.
func (p *putter) walkDir(ctx context.Context, local *localDir, st posix.Stat, dir *archiveDir) error {
	st.Settle()
	local.DropCache(st)
	for {
		listed, err := local.List(localfs.NamesAtOnce)
		names := listed.Names
		if err != nil || len(names) == 0 {
			now, statErr := local.Stat()
			err = cmp.Or(err, statErr)
			if err == nil && !st.Same(now) {
				err = errors.New("the directory changed while it was being read, so a file may have been missed")
			}
			if err != nil {
				p.tally.Fail(local.path, err)
			}
			return nil
		}
		local.listed = listed
		// Sorting tends to put files that a glob recalls together in the same stripe.
		slices.Sort(names)
		if err := p.walkNames(ctx, local, dir, names, names); err != nil {
			return err
		}
	}
}

// walkNames puts some files of one local directory into dir, under the names in as. Subdirectories come last.
func (p *putter) walkNames(ctx context.Context, local *localDir, dir *archiveDir, names, as []string) error {
	found, err := dir.lookup(ctx, p.archive.Catalog(), as...)
	if err != nil {
		return err
	}
	var subdirs []*item
	for start := 0; start < len(names); start += localfs.FilesAtOnce {
		items := make([]*item, min(localfs.FilesAtOnce, len(names)-start))
		for i, seen := range p.lstat(local, names[start:start+len(items)]) {
			items[i] = &item{local: local, name: names[start+i], dir: dir, found: found[start+i], stat: seen.Stat, err: seen.Err}
		}
		p.inspectAll(items, as[start:])
		for _, it := range items {
			err = cmp.Or(err, ctx.Err())
			switch {
			case err != nil || it.excluded:
				it.release()
			case it.err != nil && local.named:
				p.tally.FailSource(it.path(), it.err)
			case it.err != nil:
				p.tally.Fail(it.path(), it.err)
			case it.stat.Special():
				p.tally.Warn(it.path(), localfs.SpecialFileError(it.stat))
			case it.entry.IsDir():
				subdirs = append(subdirs, it)
			default:
				err = p.putFile(ctx, it)
			}
		}
		if err != nil {
			return err
		}
	}
	for _, it := range subdirs {
		if err := p.putDir(ctx, it); err != nil {
			return err
		}
	}
	return nil
}

// lstat returns the stats of some files in a directory. A unit of a job trusts this host's cache of names, since the last step
// checks every file again without it.
func (p *putter) lstat(local *localDir, names []string) []posix.Found {
	if p.step.role == units.InUnit {
		return local.LstatAll(names)
	}
	return local.LstatAfresh(names, local.listed)
}

// inspectAll finds out what some files of one directory are, and opens those that will probably be stored.
func (p *putter) inspectAll(items []*item, as []string) {
	var wanted, regular []*item
	var names []string
	for i, it := range items {
		if !p.inspect(it, as[i]) {
			continue
		}
		wanted = append(wanted, it)
		if it.entry.Type() == posix.TypeFile {
			it.stat.Settle()
			regular, names = append(regular, it), append(names, it.name)
		}
	}
	for i, opened := range items[0].local.OpenAll(names) {
		regular[i].opened = &opened
	}
	parallel.For(len(wanted), localfs.Workers, func(i int) { wanted[i].err = wanted[i].load() })
}

// inspect makes an item's entry and checks it. It reports whether the file is to be loaded.
func (p *putter) inspect(it *item, as string) bool {
	source, below := it.local.placeOf(it.name)
	it.excluded = p.filter.LeavesOut(source, below, it.stat.Type() == posix.TypeDir)
	if it.err != nil || it.excluded || it.stat.Special() {
		return false
	}
	it.describe(as)
	if pathname.Depth(it.dir.path) >= catalog.MaxDepth {
		it.err = pathname.ErrTooDeep
	}
	badName := catalog.CheckName(as)
	conflict := catalog.Conflict(it.found.Entry, it.stat.Mode)
	it.err = cmp.Or(it.err, badName, conflict)
	if it.err != nil || it.entry.IsDir() || p.unchanged(it, it.found.Entry) {
		return false
	}
	it.err = it.dir.mayPut(it.found.Entry)
	return it.err == nil && p.planner == nil
}

func (p *putter) putDir(ctx context.Context, it *item) error {
	if p.step.role == units.InUnit { // the directory was a file when the unit was planned
		return nil
	}
	old := it.found.Entry
	var err error
	if old == nil {
		err = it.dir.mayPut(nil)
	} else if !p.archive.User().Owns(old) {
		err = p.archive.User().May(old, posix.Search)
	}
	if err != nil {
		p.tally.Fail(it.path(), err)
		return nil
	}
	if p.isOwn(it.stat.Inode) {
		p.tally.Fail(it.path(), errors.New("it is part of the archive itself: exclude it"))
		return nil
	}
	local, err := it.local.sub(it.name)
	if err != nil {
		p.tally.Fail(it.path(), err)
		return nil
	}
	defer local.Release()
	if _, err = local.Lstat("."); err != nil {
		err = fmt.Errorf("it cannot be entered: %w", posix.Cause(err))
	} else {
		err = it.readXattrs(local.Child("."))
	}
	if err != nil {
		p.tally.Fail(it.path(), err)
		return nil
	}
	dir := it.child()
	switch {
	case old != nil && !p.archive.User().Owns(old): // another user's directory keeps its attributes
	case old == nil || p.Force && !p.step.stored(old) || !old.SameAttrs(it.entry):
		if err := p.add(ctx, it); err != nil {
			return err
		}
	case p.step.stored(old):
		p.report(it)
	}
	return p.walkDir(ctx, local, it.stat, dir)
}

// isOwn reports whether a local directory is one of the archive's own, which this put writes to. Storing it might never end.
func (p *putter) isOwn(dir posix.Inode) bool {
	if p.own == nil {
		p.own = map[posix.Inode]bool{}
		paths := []string{p.archive.Config().Catalog}
		for _, d := range p.archive.Config().Disks {
			paths = append(paths, d.Path)
		}
		for _, path := range paths {
			if st, err := posix.StatPath(path); err == nil && path != "" {
				p.own[st.Inode] = true
			}
		}
	}
	return p.own[dir]
}
