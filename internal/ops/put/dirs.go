package put

import (
	"context"
	"errors"
	"fmt"

	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/quota"
	"nlda/internal/host/posix"
)

// archiveDir is a directory of the archive that a put adds to.
type archiveDir struct {
	path string
	node *catalog.Node
	// id is zero if the directory is new, and so has nothing to look up.
	id catalog.ID
	// implied is the entry that makes a directory that is only on the way to others. It is added with the first of them.
	implied   *item
	allowance *quota.Allowance

	// entry has the attributes that it will have. open says that the user may write in it whatever those are, since it is the
	// user's own and is itself being stored.
	entry *catalog.Entry
	user  access.User
	open  bool
}

// mayPut says whether the user may store something in the directory, in place of old if that is not nil.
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

// child returns the directory that it, an entry for one, stands for, and gives the entry that directory's id.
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
	it.self = dir.node
	return dir
}

// errNotDir marks a path that leads through something that is not a directory.
var errNotDir = errors.New("not a directory")

// reach returns the directory at a clean path, which need not exist yet. Any of its last directories that are new take
// the attributes of the local ones in originals.
func (p *putter) reach(ctx context.Context, clean string, originals []string) (*archiveDir, error) {
	if p.root == nil {
		top, err := p.archive.Tree().Top(ctx)
		if err != nil {
			return nil, err
		}
		if err := p.archive.User().May(top, posix.Search); err != nil {
			return nil, fmt.Errorf("/: %w", err)
		}
		p.root = &archiveDir{path: "/", id: catalog.RootID, node: catalog.ExistingNode(catalog.RootID, 0), entry: top, user: p.archive.User()}
	}
	at := p.root
	for depth, name := range pathname.Names(clean) {
		if depth >= len(p.trail) || p.trail[depth].path != pathname.Join(at.path, name) {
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
			dir := it.child()
			if it.found.Entry == nil {
				dir.implied = it
			} else if p.step.stored(it.found.Entry) {
				p.dirsOfPlan++
			}
			p.trail = append(p.trail[:depth], dir)
		}
		at = p.trail[depth]
	}
	return at, nil
}

// addImplied makes sure that a directory from reach is on its way into the catalog.
func (p *putter) addImplied(ctx context.Context, dir *archiveDir) error {
	it := dir.implied
	if it == nil {
		return nil
	}
	dir.implied = nil
	return p.add(ctx, it)
}

// Mkdir makes directories and their parents. One that exists is no error.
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
