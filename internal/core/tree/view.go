// Package tree finds and walks the archive's paths as one user may see them: by name, by glob, and through the trash.
package tree

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"syscall"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/host/posix"
)

// View is the archive's tree as one user may see it. It is safe for concurrent use.
type View struct {
	catalog *catalog.Catalog
	user    access.User
}

// NewView returns a user's view of a catalog.
func NewView(c *catalog.Catalog, u access.User) View { return View{c, u} }

// Node is an entry at its path.
type Node struct {
	Path  string
	Entry *catalog.Entry
}

// Resolver finds entries by path. It remembers the directories on the way to the last one.
type Resolver struct {
	view  View
	root  *catalog.Entry
	trail []*catalog.Entry
}

// NewResolver returns a resolver for many paths. It does not see later changes to the directories that it remembers.
func (v View) NewResolver() *Resolver { return &Resolver{view: v} }

// Resolve returns the entry at a clean path.
func (v View) Resolve(ctx context.Context, clean string) (Node, error) {
	return v.NewResolver().Resolve(ctx, clean)
}

// Resolve returns the entry at a clean path.
func (r *Resolver) Resolve(ctx context.Context, clean string) (Node, error) {
	if r.root == nil && (!r.view.user.IsUnrestricted() || clean == "/") { // or else its attributes do not matter
		root, err := r.view.Top(ctx)
		if err != nil {
			return Node{}, err
		}
		r.root = root
	}
	at := cmp.Or(r.root, catalog.Root())
	for depth, name := range pathname.Names(clean) {
		if !at.IsDir() {
			return Node{}, fault.Errorf(fs.ErrNotExist, "%s is %w", at.Name, syscall.ENOTDIR)
		} else if err := r.view.user.May(at, posix.Search); err != nil {
			return Node{}, err
		}
		if depth >= len(r.trail) || r.trail[depth].Name != name {
			found, err := r.view.catalog.Lookup(ctx, at.Dir, name)
			if err != nil {
				return Node{}, err
			}
			if found[0].Entry == nil {
				return Node{}, fmt.Errorf("%w in the archive", syscall.ENOENT)
			}
			r.trail = append(r.trail[:depth], found[0].Entry)
		}
		at = r.trail[depth]
	}
	return Node{clean, at}, nil
}

// Trail returns the root and each entry on the way to a clean path. If the path cannot be resolved, Trail returns the part that can,
// together with the error.
func (v View) Trail(ctx context.Context, clean string) ([]Place, error) {
	r := v.NewResolver()
	_, err := r.Resolve(ctx, clean)
	trail := []Place{{Item: catalog.Item{Entry: cmp.Or(r.root, catalog.Root())}, Path: "/"}}
	for _, e := range r.trail {
		trail = append(trail, trail[len(trail)-1].Below(e))
	}
	return trail, err
}
