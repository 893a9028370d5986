package gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/tree"
	"nlda/stripe"
)

// repackPlan is the items that a repack rewrites, in the order of their data.
type repackPlan struct {
	places *tree.Places
	// seen has the items that addItem has been given.
	seen *spill.Map
	// dirs remembers the places of some directories.
	dirs map[catalog.ID]tree.Place
}

func newRepackPlan() *repackPlan {
	return &repackPlan{places: tree.NewPlaces(), seen: spill.NewMap(spill.Budget), dirs: map[catalog.ID]tree.Place{}}
}

func (p *repackPlan) close() {
	p.places.Close()
	p.seen.Close()
}

func (p *repackPlan) add(at tree.Place) error {
	return p.places.Add(slices.Clone(at.Entry.Version[:]), at)
}

// addItem adds an item once, with the path that the index gives it. It leaves out one that no path leads to.
func (p *repackPlan) addItem(ctx context.Context, c *catalog.Catalog, it catalog.Item) error {
	e := it.Entry
	key := fmt.Sprint(it.Dir, e.Version, e.Tag, e.Progress != nil, e.Name)
	if seen, err := p.seen.Get(key); seen != nil || err != nil || e.Purging {
		return err
	}
	dir, known := p.dirs[it.Dir]
	if !known {
		if len(p.dirs) >= 10_000 {
			clear(p.dirs)
		}
		var err error
		if dir.Path, dir.TrashedAt, err = c.PathOf(ctx, it.Dir); err != nil {
			return err
		}
		p.dirs[it.Dir] = dir
	}
	if dir.Path == "" {
		return nil
	}
	return errors.Join(p.seen.Put(key, []byte{1}), p.add(tree.Place{Item: it, Path: pathname.Join(dir.Path, e.Name), TrashedAt: cmp.Or(e.Trashed, dir.TrashedAt)}))
}

// walkAndRepack finds the items in the chosen stripes by a walk of the whole tree, and repacks them.
func (c *collector) walkAndRepack(ctx context.Context) error {
	if c.summary.Repacked == 0 {
		return nil
	}
	plan := newRepackPlan()
	defer plan.close()
	err := tree.WalkPlaces(ctx, c.archive.Catalog().Contents, tree.RootPlace(), func(p tree.Place) error {
		if p.Entry.Purging {
			return fs.SkipDir
		}
		origin, data, err := c.affects(ctx, p.Entry)
		if c.archive.Catalog().HasLeft(ctx, p.Item, err) {
			return nil
		} else if err != nil || !origin && !data {
			return err
		}
		return plan.add(p)
	})
	if err != nil {
		return fmt.Errorf("repack: %w", err)
	}
	return c.repack(ctx, plan)
}

// mostlyDead reports whether repacking the bytes that are still needed from a stripe would take less than half of its space.
func (c *collector) mostlyDead(record *catalog.Stripe, needed int64) bool {
	now := record.Layout()
	if 2*needed >= int64(now.Capacity()) {
		return false
	}
	fit := c.archive.Geometry().Fit(int(max(needed, 0)) + catalog.FooterSize)
	return 2*fit.Shards()*fit.ShardSize() < now.Shards()*now.ShardSize()
}

// tinyToMerge is how many tiny stripes it takes for them to be merged.
const tinyToMerge = 16

// isTiny reports whether the bytes that are needed from a stripe would take less than half of its space as part of a full one, and
// many such would fit in that. A stripe has all its parity shards however little it holds.
func (c *collector) isTiny(record *catalog.Stripe, needed int64) bool {
	now, full := record.Layout(), c.archive.Geometry().Full()
	return 8*needed <= int64(full.Capacity()) && 2*needed*int64(full.Shards()) < int64(now.Shards()*now.ShardSize()*full.DataShards)
}

// isBeyondRepair reports whether a stripe has more defects than parity. If only recovery records are needed from it, such as those
// of directories, a repack writes them anew from the catalog. Otherwise every scrub and repair would report it for ever.
func (c *collector) isBeyondRepair(record *catalog.Stripe) bool {
	return c.disks.Health(record).Defects > record.Layout().ParityShards
}

// chooseStripe has a stripe repacked.
func (c *collector) chooseStripe(id stripe.ID) error {
	c.summary.Repacked++
	return c.repacks.Put(string(id[:]), []byte{1})
}
