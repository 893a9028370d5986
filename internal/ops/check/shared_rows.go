package check

import (
	"context"
	"errors"
	"iter"

	"nlda/internal/catalog"
	"nlda/internal/catalog/encoding"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
)

// maxTroubled is the most directories that a share's result names.
var maxTroubled = 1024

// shareResult is what a unit has found in a share of the catalog.
type shareResult struct {
	Files   int64 `cbor:"1,keyasint,omitzero"`
	Dirs    int64 `cbor:"2,keyasint,omitzero"`
	Stripes int64 `cbor:"3,keyasint,omitzero"`
	// Troubled are the directories that had problems. More says that there were too many to name.
	Troubled []catalog.ID `cbor:"4,keyasint,omitempty"`
	More     bool         `cbor:"5,keyasint,omitzero"`
	// BadRows says that stripe records, or rows outside the directories, were damaged.
	BadRows bool `cbor:"6,keyasint,omitzero"`
	// WrongIndex says that the index was wrong, or could not be checked for other damage.
	WrongIndex bool `cbor:"7,keyasint,omitzero"`
}

// surveyShare checks a share of the catalog without reporting its problems.
func (s *sharedCheck) surveyShare(ctx context.Context, number int) (r shareResult, err error) {
	quiet, share := newChecker(s.archive, report.Watch{}), s.archive.Catalog().Share(number, s.Shares)
	defer quiet.close()
	for id, err := range s.directories(ctx, number) {
		before := quiet.tally.Failures()
		if err == nil {
			err = quiet.checkOneDir(ctx, tree.Place{Item: dirItem(id)})
		}
		if err != nil {
			return r, err
		} else if quiet.tally.Failures() == before {
			continue
		}
		if len(r.Troubled) < maxTroubled {
			r.Troubled = append(r.Troubled, id)
		} else {
			r.More = true
		}
	}
	before := quiet.tally.Failures()
	if r.Stripes, err = quiet.checkRowsOf(ctx, share); err != nil {
		return r, err
	}
	s.tally.Meter().AddFiles(r.Stripes)
	r.Files, r.Dirs, r.BadRows, r.WrongIndex = quiet.summary.Files, quiet.summary.Dirs, quiet.tally.Failures() > before, quiet.badRows
	if !r.WrongIndex {
		r.WrongIndex, err = asTrouble(share.CheckIndex(ctx))
	}
	return r, err
}

func dirItem(id catalog.ID) catalog.Item {
	e := catalog.Root()
	e.Dir = id
	return catalog.Item{Entry: e}
}

// directories yields those of a share. No entry points at the root or the system directory, so they come even if they have no rows.
func (s *sharedCheck) directories(ctx context.Context, number int) iter.Seq2[catalog.ID, error] {
	return func(yield func(catalog.ID, error) bool) {
		if number == 0 && (!yield(catalog.RootID, nil) || !yield(catalog.SystemID, nil)) {
			return
		}
		for id, err := range s.archive.Catalog().Share(number, s.Shares).Directories(ctx) {
			if id != catalog.RootID && id != catalog.SystemID && !yield(id, err) {
				return
			}
		}
	}
}

// checkOneDir checks a directory. Of those below it, it checks only any that have no head, since no share may list them.
func (c *checker) checkOneDir(ctx context.Context, dir tree.Place) error {
	return c.checkDir(ctx, dir, func(ctx context.Context, sub tree.Place) error {
		cat := c.archive.Catalog()
		if listed, err := cat.HasHead(ctx, sub.Entry.Dir); listed || err != nil {
			return err
		}
		c.badRows = true
		return c.failIfDamage(sub.Path, cat.CheckDirectory(ctx, sub.Entry.Dir))
	})
}

// checkRowsOf checks a share's stripe records, and the rows that checkDir has not read. It returns the number of live stripes.
func (c *checker) checkRowsOf(ctx context.Context, share catalog.Share) (stripes int64, err error) {
	for record, err := range share.Stripes(ctx) {
		if err == nil && record.Holds() {
			stripes++
		}
		c.badRows = c.badRows || catalog.IsBadStripe(err)
		if err := c.failIfDamage("", err); err != nil {
			return 0, err
		}
	}
	return stripes, share.BadRows(ctx, c.isChecked, c.failRow)
}

// reviewShare adds up a share's counts, and reports the problems that are still where it has met trouble.
func (s *sharedCheck) reviewShare(ctx context.Context, number int, r shareResult) error {
	files, dirs := s.summary.Files+r.Files, s.summary.Dirs+r.Dirs
	troubled := s.directories(ctx, number)
	if !r.More {
		troubled = func(yield func(catalog.ID, error) bool) {
			for _, id := range r.Troubled {
				if !yield(id, nil) {
					return
				}
			}
		}
	}
	for id, err := range troubled {
		doomed := false
		if err == nil {
			doomed, err = s.reviewDir(ctx, id)
		}
		if err != nil {
			return err
		}
		r.BadRows = r.BadRows || doomed // its files do not matter, but a row that cannot be read stops gc
	}
	s.summary.Files, s.summary.Dirs, s.summary.Stripes = files, dirs, s.summary.Stripes+r.Stripes
	if !r.BadRows {
		return nil
	}
	_, err := s.checkRowsOf(ctx, s.archive.Catalog().Share(number, s.Shares))
	return err
}

// reviewDir checks a directory under its path, unless gc is destroying it.
func (s *sharedCheck) reviewDir(ctx context.Context, id catalog.ID) (doomed bool, err error) {
	if id == catalog.SystemID {
		return false, s.checkOneDir(ctx, tree.SystemPlace())
	}
	cat, dir := s.archive.Catalog(), tree.Place{Item: dirItem(id)}
	doomed, doomedErr := cat.IsDoomed(ctx, id)
	dir.Path, dir.TrashedAt, err = cat.PathOf(ctx, id)
	if err := errors.Join(encoding.UnlessUnreadable(doomedErr), encoding.UnlessUnreadable(err)); doomed || err != nil {
		return doomed, err
	}
	if dir.Path == "" { // it is being moved, or the way to it is damaged
		dir.Path = "/(directory " + id.String() + ")"
	}
	return false, s.checkOneDir(ctx, dir)
}
