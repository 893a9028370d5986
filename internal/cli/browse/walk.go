package browse

import (
	"context"
	"slices"

	"nlda/fta"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
)

// AnyDepth is a depth that no tree is deeper than.
const AnyDepth = catalog.MaxDepth

// Walk visits top and all that is at most depth levels below it, and reads no directory that lies deeper. Each directory is followed
// by all that is below it, in byte order of the names. visit must not use the browser.
func (b *Browser) Walk(ctx context.Context, top fta.Info, depth int, visit func(fta.Info) error) error {
	if depth < AnyDepth || top.Type != fta.TypeDir {
		return b.descend(ctx, []fta.Info{top}, pathname.Depth(top.Path), depth, func(page []fta.Info) error {
			for _, info := range page {
				if err := visit(info); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return b.list(ctx, []string{top.Path}, fta.ListOptions{Self: true, Recursive: true}, visit)
}

// descend visits a page of a walk, together with what is up to more levels below those of its directories that lie at a level. It
// lists all of those in one call, and so a tree takes a few calls for each level, and not one for each directory.
func (b *Browser) descend(ctx context.Context, page []fta.Info, level, more int, visit func([]fta.Info) error) error {
	dirs := dirsAt(page, level)
	if more == 0 || len(dirs) == 0 {
		return visit(page)
	}
	merged := newSorter()
	defer merged.close()
	for _, info := range page {
		if err := merged.addByPath(info); err != nil {
			return err
		}
	}
	if err := b.list(ctx, dirs, fta.ListOptions{}, merged.addByPath); err != nil {
		return err
	}
	return merged.eachPage(ctx, func(page []fta.Info) error { return b.descend(ctx, page, level+1, more-1, visit) })
}

// dirsAt returns the paths of the directories in a page that lie so many levels below the root.
func dirsAt(page []fta.Info, level int) (dirs []string) {
	for _, info := range page {
		if info.Type == fta.TypeDir && pathname.Depth(info.Path) == level {
			dirs = append(dirs, info.Path)
		}
	}
	return dirs
}

// list lists paths that have been found earlier, and that must not be tried as globs if they have gone since.
func (b *Browser) list(ctx context.Context, paths []string, opts fta.ListOptions, visit func(fta.Info) error) error {
	return b.call(func(w fta.Watch) error {
		// A daemon of release 1 cannot do NoGlob, so it is asked for only where it matters.
		opts.Watch, opts.NoGlob = w, slices.ContainsFunc(paths, pathname.IsGlob)
		return b.archive.List(ctx, paths, opts, visit)
	})
}
