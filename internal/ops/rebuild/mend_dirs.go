package rebuild

import (
	"context"
	"errors"
	"io/fs"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
)

// count adds the rows that a call has mended to the summary, and returns its error.
func (m *mender) count(mended int64, err error) error {
	m.summary.Rows += mended
	return err
}

// mendDirectories mends every directory that has rows. It then walks the tree to find any directory that has lost all of its rows.
func (m *mender) mendDirectories(ctx context.Context) error {
	bare, anyBare := spill.NewMap(spill.Budget), false
	defer bare.Close()
	for id, err := range m.archive.Catalog().Directories(ctx) {
		if err == nil {
			err = m.count(m.archive.Catalog().MendDirectory(ctx, id))
		}
		if errors.Is(err, catalog.ErrBare) {
			anyBare, err = true, bare.Put(string(id[:]), []byte{1})
		} else if err == nil {
			err = m.noteIfNonEmpty(ctx, id)
		}
		if err != nil {
			return err
		}
	}
	remake := func(p tree.Place) error {
		if p.Entry.Purging || !p.Entry.IsDir() {
			return fs.SkipDir
		}
		if made, _, err := m.archive.Catalog().DirState(ctx, p.Entry.Dir); made || err != nil {
			return err
		}
		return m.count(m.archive.Catalog().RemakeDirectory(ctx, p.Entry.Dir))
	}
	if err := errors.Join(remake(tree.SystemPlace()), remake(tree.RootPlace())); err != nil {
		return err
	}
	if anyBare {
		if err := m.mendBare(ctx, bare); err != nil {
			return err
		}
	}
	return tree.WalkPlaces(ctx, rowsLeft(m.archive.Catalog()), tree.RootPlace(), remake)
}

func (m *mender) noteIfNonEmpty(ctx context.Context, dir catalog.ID) error {
	for _, err := range rowsLeft(m.archive.Catalog())(ctx, dir) {
		if err != nil {
			return err
		}
		return m.nonEmpty.Add(dir[:], dir[:])
	}
	return nil
}

// mendBare deals with the directories that have nothing but a damaged head. One that an entry points at gets a new head, even if no
// path leads to that entry yet. The others have been destroyed or were never entered, and lose theirs.
func (m *mender) mendBare(ctx context.Context, bare *spill.Map) error {
	c := m.archive.Catalog()
	ifBare := func(id catalog.ID, mend func(context.Context, catalog.ID) (int64, error)) error {
		if is, err := bare.Get(string(id[:])); is == nil || err != nil {
			return err
		}
		return m.count(mend(ctx, id))
	}
	before, err := c.FinishMove(ctx)
	if err != nil {
		return err
	}
	for id, err := range c.Directories(ctx) {
		if err != nil {
			return err
		}
		for e, err := range rowsLeft(c)(ctx, id) {
			if err == nil && e.IsDir() && !e.Purging {
				err = ifBare(e.Dir, c.RemakeDirectory)
			} else if report.IsDamage(err) { // it is one of the bare ones
				err = nil
			}
			if err != nil {
				return err
			}
		}
	}
	after, err := c.FinishMove(ctx)
	if err != nil {
		return err
	}
	rest := c.DropBareHead
	if after.Count() != before.Count() { // an entry may have been missed
		rest = c.RemakeDirectory
	}
	for id, err := range c.Directories(ctx) {
		if err == nil {
			err = ifBare(id, rest)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
