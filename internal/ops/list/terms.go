package list

import (
	"context"
	"errors"
	"io/fs"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
)

// Terms calls visit for each directory at or below the sources that has a quota or a lifetime, in order of path. It reads no file's
// entry.
func Terms(ctx context.Context, a Archive, sources []string, watch report.Watch, visit func(Info) error) error {
	t, found, reach := report.NewTally(watch), tree.NewPlaces(), a.Tree().AsAdmin()
	defer found.Close()
	subdirs, err := a.Catalog().SubdirsWith(ctx, func(t catalog.Totals) bool { return t.Limits > 0 })
	if err != nil {
		return report.ExplainStop(ctx, err)
	}
	note := func(p tree.Place) error {
		if p.Entry.Terms != (catalog.Terms{}) {
			if err := found.Add([]byte(p.Path), p); err != nil {
				return err
			}
		}
		if !p.Entry.IsDir() || !reach.MayList(p.Entry) {
			return fs.SkipDir
		}
		return nil
	}
	err = reach.EachMatch(ctx, t, sources, tree.Globbing{}, func(n tree.Node) error {
		t.NoteSuccess()
		top := tree.Place{Item: catalog.Item{Entry: n.Entry}, Path: n.Path}
		if err := note(top); errors.Is(err, fs.SkipDir) {
			return nil
		} else if err != nil {
			return err
		}
		return tree.WalkPlaces(ctx, subdirs, top, note)
	})
	for p, readErr := range found.All() {
		if err = errors.Join(err, readErr); err != nil {
			break
		}
		err = visit(InfoFor(a.User(), p.Node()))
	}
	_, err = t.Result(ctx, err)
	return err
}
