package put

import (
	"context"
	"errors"
	"fmt"

	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/quota"
	"nlda/internal/core/scan"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// archiveDir is a directory of the archive that a put adds to.
type archiveDir struct {
	path string
	node *catalog.Node
	// id is zero if the directory is new, and so has nothing to look up.
	id catalog.ID
	// implied is the item that makes or changes the directory, if that is only on the way to what is chosen. It is added together with
	// the first thing that goes in the directory.
	implied   *item
	allowance *quota.Allowance

	// entry has the attributes that the directory will have. open says that the user may write in it whatever those attributes are,
	// because the user owns it and this put is storing it.
	entry *catalog.Entry
	user  access.User
	open  bool
	// group is the group that it hands down, if any. One that has its set-group-id bit only from its local original hands down none, so
	// that the files in it keep their groups.
	group *uint32
	// again says that it is, or lies in, a source that was in the archive before.
	again bool
}

// mayPut returns an error unless the user may store something in the directory, in place of old if that is not nil.
func (d *archiveDir) mayPut(old *catalog.Entry) error {
	if d.open {
		return nil
	}
	return d.user.MayReplace(d.entry, old)
}

func (d *archiveDir) lookup(ctx context.Context, c *catalog.Catalog, names ...string) ([]catalog.Found, error) {
	if d.id == (catalog.ID{}) {
		return make([]catalog.Found, len(names)), ctx.Err()
	}
	found, err := c.Lookup(ctx, d.id, names...)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", d.path, err)
	}
	return found, nil
}

// child returns the archiveDir for an item that is a directory, and gives the item's entry that directory's id.
func (it *item) child() *archiveDir {
	dir := &archiveDir{path: pathname.Join(it.dir.path, it.entry.Name), entry: it.entry, user: it.dir.user, open: true}
	dir.allowance = it.dir.allowance.Within(dir.path, it.found.Entry)
	if old := it.found.Entry; old != nil {
		it.entry.Dir, dir.id, dir.node = old.Dir, old.Dir, catalog.ExistingNode(old.Dir, pathname.Depth(dir.path))
		if it.implied || !dir.user.Owns(old) {
			dir.entry, dir.open = old, false
		}
	} else {
		it.entry.Dir = catalog.NewID()
		dir.node = catalog.NewNode(it.entry.Dir, pathname.Depth(dir.path))
	}
	it.self, dir.group, dir.again = dir.node, it.dir.group, it.dir.again || it.found.Entry != nil && !it.implied
	e, isCopy := dir.entry, dir.entry == it.entry && it.stat.Mode != 0
	if !isCopy || e.Given != (catalog.Given{}) && (e.Given.GID != e.GID || (e.Given.Mode^e.Mode)&access.SetGID != 0) {
		dir.group = access.HandedDown(e)
	}
	return dir
}

// enter is child, with a warning if the directory's lifetime is about to end.
func (p *putter) enter(it *item) *archiveDir {
	dir := it.child()
	if old := it.found.Entry; old != nil {
		tree.WarnIfEnding(p.tally, dir.path, old)
	}
	return dir
}

// errNotDir marks a path that leads through something that is not a directory.
var errNotDir = errors.New("not a directory")

// reach returns the archiveDir for a clean path, which need not exist yet. originals lists the local directories that correspond to
// the last names in the path. A new directory takes the attributes of its original, if it has one.
func (p *putter) reach(ctx context.Context, clean string, originals []scan.Original) (*archiveDir, error) {
	if p.root == nil {
		top, err := p.archive.Tree().Top(ctx)
		if err != nil {
			return nil, err
		}
		if err := p.archive.User().May(top, posix.Search); err != nil {
			return nil, fmt.Errorf("/: %w", err)
		}
		p.root = &archiveDir{
			path: "/", id: catalog.RootID, node: catalog.ExistingNode(catalog.RootID, 0), entry: top, user: p.archive.User(), group: access.HandedDown(top),
		}
	}
	at := p.root
	for depth, name := range pathname.Names(clean) {
		if depth >= len(p.lastPath) || p.lastPath[depth].path != pathname.Join(at.path, name) {
			found, err := at.lookup(ctx, p.archive.Catalog(), name)
			if err != nil {
				return nil, err
			}
			it := &item{dir: at, found: found[0], entry: p.archive.User().NewEntry(at.entry, name, posix.TypeDir|0o777), implied: true}
			if old := it.found.Entry; old != nil && !old.IsDir() {
				return nil, fmt.Errorf("%s: %w, but a %s in the archive", pathname.Join(at.path, name), errNotDir, posix.TypeName(old.Mode))
			}
			if it.found.Entry == nil {
				err = at.mayPut(nil)
			} else {
				err = p.archive.User().May(it.found.Entry, posix.Search)
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", pathname.Join(at.path, name), err)
			}
			if i := len(originals) - (pathname.Depth(clean) - depth); i >= 0 && it.found.Entry == nil {
				it.copyAttrs(p.archive.Files(), originals[i])
			}
			dir := p.enter(it)
			if it.found.Entry == nil {
				dir.implied = it
			} else if p.step.stored(it.found.Entry) {
				p.dirsOfPlan++
			}
			p.lastPath = append(p.lastPath[:depth], dir)
		}
		at = p.lastPath[depth]
	}
	return at, nil
}

// copyAttrs gives the entry of an implied directory the attributes of its original, if they can be read.
func (it *item) copyAttrs(local *posix.Agent, from scan.Original) {
	if !from.Look(local) {
		return
	}
	it.stat = from.Stat
	it.describe(it.entry.Name)
	if it.takeXattrs(from.Xattrs, nil) != nil {
		it.entry.Xattrs = nil
	}
}

// addImplied adds a directory to the pipeline, if that is due and has not been done yet.
func (p *putter) addImplied(ctx context.Context, dir *archiveDir) error {
	it := dir.implied
	if it == nil {
		return nil
	}
	dir.implied = nil
	return p.add(ctx, it)
}

// Mkdir makes directories and their parents. It is not an error if a directory already exists.
func Mkdir(ctx context.Context, a Archive, paths ...string) error {
	_, err := runAsChange(ctx, a, jobStep{}, Options{}, func(ctx context.Context, p *putter) error {
		for _, path := range paths {
			clean, err := pathname.Clean(path)
			if err != nil {
				return err
			}
			dir, err := p.reach(ctx, clean, nil)
			if err == nil {
				err = p.addImplied(ctx, dir)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return err
}
