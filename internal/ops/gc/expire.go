package gc

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/ops/snapshot"
	"nlda/stripe"
)

// readClock sets the collector's times, leaving out any time by which the clock may have jumped ahead.
func (c *collector) readClock(ctx context.Context) error {
	state, err := c.archive.Catalog().State(ctx)
	span := c.archive.Config().TrashTime.Duration
	clock := state.Clock.At(catalog.ReadClock(), span)
	if c.TrustClock {
		clock = catalog.Clock{}
	}
	c.wall = time.Now()
	c.cutoff = clock.Ago(c.wall, span)
	c.now = c.cutoff.Add(span)
	return err
}

// isOldEnough reports whether something that went to the trash, or was left unfinished, at the given time has now expired.
func (c *collector) isOldEnough(since time.Time) bool {
	if !since.Before(c.cutoff) && since.Before(c.wall.Add(-c.archive.Config().TrashTime.Duration)) {
		c.keptForClock++
	}
	return since.Before(c.cutoff)
}

func (c *collector) lifetimeOver(e *catalog.Entry) bool {
	if !e.Terms.Ended() {
		return false
	} else if e.Terms.Ends > c.now.Unix() && c.now.Before(c.wall) {
		c.keptForClock++
		return false
	}
	return true
}

// stillBeingPut reports whether an item in the trash, or anything below it, was stored by a put that is still running. No snapshot
// can cover that put's stripes yet, so a rebuild would bring the item back if it were destroyed now.
func (c *collector) stillBeingPut(ctx context.Context, top tree.Place) (running bool, err error) {
	var last stripe.ID
	look := func(p tree.Place) error {
		if running || p.Entry.Origin == last || p.Entry.Progress != nil {
			return nil
		}
		last = p.Entry.Origin
		record, err := c.archive.Catalog().Stripe(ctx, last)
		if err == nil {
			running, err = c.writerIsRunning(ctx, record.Writer)
		} else if errors.Is(err, fault.Lost) {
			err = nil
		}
		return err
	}
	if err = look(top); err == nil && top.Entry.IsDir() {
		err = tree.WalkPlaces(ctx, c.archive.Catalog().Contents, top, look)
	}
	if running {
		c.tally.Warn(top.Path, errors.New("it stays in the trash for now, since the put that stored it is still running"))
	}
	return running, err
}

// beforeDestroying makes sure that a rebuild will not bring back what is about to be destroyed. For that, the next snapshot must be
// taken even if it has the same names as the last one. It must also cover the stripes of puts that have died, so their leases are
// dropped.
func (c *collector) beforeDestroying(ctx context.Context) error {
	destroying := c.expired.Len() > 0
	if destroying {
		if err := snapshot.Outdate(ctx, c.archive); err != nil {
			return err
		}
	}
	return c.archive.Catalog().DropLeases(ctx, func(id catalog.ID, until time.Time) (bool, error) {
		if !destroying && !c.EmptyTrash {
			return until.Before(c.cutoff.Add(-c.archive.LeaseTerm())), nil
		}
		running, err := c.writerIsRunning(ctx, id)
		return !running, err
	})
}

// isExpired reports whether an entry is to be destroyed now.
func (c *collector) isExpired(ctx context.Context, p tree.Place) (bool, error) {
	e := p.Entry
	switch {
	case e.Purging:
		return true, nil
	case e.Trashed != 0 && p.Dir == catalog.SystemID:
		needed, err := snapshot.IsNeeded(ctx, c.archive.Catalog(), e)
		return !needed, err
	case e.Trashed != 0 && e.IsDir() && c.ended[e.Dir]:
		return false, nil
	case e.Trashed != 0 && (c.EmptyTrash && !c.emptied || c.isOldEnough(time.Unix(0, e.Trashed))):
		running, err := c.stillBeingPut(ctx, p)
		return !running, err
	case e.Progress == nil:
		return false, nil
	case c.jobs[e.Version.Tag()]:
		return false, nil
	case c.resealing && e.Progress.Start > 0:
		// A part of a large file cannot be repacked, so it would keep the old key in use.
		return true, nil
	}
	record, err := c.archive.Catalog().Stripe(ctx, e.Origin)
	if errors.Is(err, fault.Lost) {
		// The checkpoint's age is unknown without its stripe record.
		return c.EmptyTrash, nil
	} else if err != nil {
		return false, fmt.Errorf("%s: %w", p.Path, err)
	}
	if fromPipe := e.Source == (catalog.Stamp{}); !fromPipe && !c.EmptyTrash && !c.isOldEnough(time.Unix(record.Created, 0)) {
		return false, nil
	}
	running, err := c.writerIsRunning(ctx, record.Writer)
	return !running, err
}

func (c *collector) expire(ctx context.Context) error {
	if c.keptForClock > 0 {
		c.tally.Warn("", fmt.Errorf("%s kept although the clock says that the time is up: "+
			"the clock has jumped ahead, the archive has been idle for long, or its catalog was rebuilt. "+
			"If it really is %s, `fta admin gc --trust-clock` goes by that",
			report.Plural(c.keptForClock, "item is", "items are"), c.wall.Format(time.RFC3339)))
	}
	if !c.DryRun {
		if err := c.beforeDestroying(ctx); err != nil {
			return err
		}
	}
	var edits []*catalog.Edit
	var paths []string
	flush := func() error {
		if !c.DryRun {
			if err := c.archive.Catalog().Edit(ctx, edits...); err != nil {
				return err
			}
		}
		for i, edit := range edits {
			switch e := edit.Entry; {
			case !edit.Done && !c.DryRun:
			case e.IsDir() && e.Trashed == 0:
				c.summary.Ended++
				c.ended[e.Dir] = true
				c.tally.Warn(paths[i], errors.New("its lifetime has ended, so it goes to the trash"))
			default:
				c.summary.Destroyed++
				c.tally.Event(report.Event{Kind: report.EventDone, Path: paths[i], Size: e.Size})
			}
		}
		edits, paths = nil, nil
		return nil
	}
	for p, err := range c.expired.All() {
		if err != nil {
			return err
		}
		edit := &catalog.Edit{Item: p.Item, To: catalog.Destroy}
		switch e := p.Entry; {
		case e.IsDir() && e.Trashed == 0:
			edit.To = endLifetime
		case e.IsDir() && !c.DryRun:
			if purged, err := c.archive.Catalog().Purge(ctx, p.Item); err != nil {
				return fmt.Errorf("%s: %w", p.Path, err)
			} else if purged {
				c.summary.Destroyed++
				c.tally.Event(report.Event{Kind: report.EventDone, Path: p.Path})
			}
			continue
		case e.Progress != nil:
			edit.To = func(now *catalog.Entry) *catalog.Entry {
				if now.Origin != e.Origin { // a put has resumed from the checkpoint
					return now
				}
				return nil
			}
		}
		edits, paths = append(edits, edit), append(paths, p.Path)
		if len(edits) == catalog.EditsAtOnce {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	return flush()
}

// endLifetime moves a directory whose lifetime has ended to the trash. It also clears the lifetime, since the next gc would
// otherwise trash the directory again after it was undeleted.
func endLifetime(now *catalog.Entry) *catalog.Entry {
	if !now.Terms.Ended() {
		return now
	}
	trashed := now.InTrash()
	trashed.Terms.Ends = 0
	return trashed
}
