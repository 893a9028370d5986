package simulation

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/ops/health"
	"nlda/internal/ops/list"
)

func (c *command) status() error {
	read := health.ReadStatus
	if c.Flag {
		read = health.ReadFreshStatus
	}
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := read(ctx, a)
		return err
	}))
}

// figures is what status, du, ls --trash and quota list say of an archive.
type figures map[string]int64

// auditCounts makes sure that the commands which use the index say what a reading of every row does. It can tell only if nothing else is
// under way.
func (c *command) auditCounts() error {
	quiet := func() (step int, is bool) {
		c.locked(func() { step, is = c.step, len(c.running) <= 1 && !c.catalog.ailing })
		return step, is
	}
	before, is := quiet()
	if !is {
		return nil
	}
	var told, counted figures
	err := c.fromConsole(func(ctx context.Context, a *handle.Handle) (err error) {
		if !a.Catalog().Indexed() {
			return nil
		}
		// A put that began before the upgrade and failed may have left a stripe that only an inventory or a full gc enters in the census.
		for record, err := range a.Catalog().Stripes(ctx) {
			if err != nil || !record.Indexed {
				return err
			}
		}
		s, err := health.ReadStatus(ctx, a)
		if err != nil || s.Damaged {
			return err
		} else if told, err = askFor(ctx, a, s); err == nil {
			counted, err = countEverything(ctx, a, s.Lagging)
		}
		return err
	})
	if after, is := quiet(); err != nil || !is || after != before {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(counted)) {
		told[name] -= counted[name]
	}
	if maps.DeleteFunc(told, func(_ string, n int64) bool { return n == 0 }); len(told) > 0 {
		c.fail(fmt.Errorf("miscounted: the index is off by %v (step %s)", told, c.name))
	}
	return nil
}

func askFor(ctx context.Context, a *handle.Handle, s health.Status) (figures, error) {
	f := figures{
		"files": s.Files, "dirs": s.Dirs, "bytes": s.LogicalBytes, "stripes": s.Stripes, "stored": s.StoredBytes, "unfinished": s.Unfinished,
	}
	if !s.Lagging {
		f["due"], f["unreadable"] = s.Due, s.Unreadable
		for defects, n := range s.Defects {
			f[fmt.Sprint("defects ", defects)] = n
		}
		for _, d := range s.Disks {
			f["shards on "+d.ID] = d.Shards
		}
	}
	err := list.Sizes(ctx, a, model.Tops, report.Watch{}, func(u list.Usage) error {
		f["files in "+u.Path], f["bytes in "+u.Path] = u.Files, u.Size
		return nil
	})
	if err == nil {
		err = list.Terms(ctx, a, []string{"/"}, report.Watch{}, func(i list.Info) error { f["terms of "+i.Path]++; return nil })
	}
	if err == nil {
		err = list.Trash(ctx, a, []string{"/"}, list.Options{}, func(t list.Trashed) error { f["trashed "+t.Path]++; return nil })
	}
	return f, err
}

func countEverything(ctx context.Context, a *handle.Handle, lagging bool) (figures, error) {
	v, err := a.Census().View(ctx)
	if err != nil {
		return nil, err
	}
	s, err := a.Census().CountAll(ctx, v)
	if err != nil {
		return nil, err
	}
	f := figures{"stripes": s.Stripes, "stored": s.Bytes, "unfinished": s.Unfinished}
	if !lagging {
		f["due"], f["unreadable"] = s.Due, s.Margins.Below(0)
		for defects, n := range s.Defects {
			f[fmt.Sprint("defects ", defects)] = n
		}
		disks, err := health.KnownDisks(ctx, a)
		if err != nil {
			return nil, err
		}
		for id, load := range s.Disks {
			if slices.ContainsFunc(disks, func(d health.DiskStatus) bool { return d.ID == string(id) }) {
				f["shards on "+string(id)] = load.Shards
			}
		}
	}
	return f, tree.WalkPlaces(ctx, a.Catalog().Contents, tree.RootPlace(), f.add)
}

func (f figures) add(p tree.Place) error {
	e, top := p.Entry, p.Path
	for path.Dir(top) != "/" {
		top = path.Dir(top)
	}
	switch {
	case e.Progress != nil || e.Purging:
		return fs.SkipDir
	case e.Trashed != 0:
		f["trashed "+p.Path]++
		return fs.SkipDir
	case e.IsDir():
		if f["dirs"]++; e.Terms != (catalog.Terms{}) {
			f["terms of "+p.Path]++
		}
		return nil
	}
	f["files"], f["bytes"] = f["files"]+1, f["bytes"]+e.Size
	if slices.Contains(model.Tops, top) {
		f["files in "+top], f["bytes in "+top] = f["files in "+top]+1, f["bytes in "+top]+e.Size
	}
	return nil
}
