package fta

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/fault"
	"nlda/internal/spill"
	"nlda/stripe"
)

// endingSoon is how long before its end a lifetime draws a warning.
const endingSoon = 7 * 24 * time.Hour

// CollectOptions changes what Collect frees.
type CollectOptions struct {
	Watch
	// EmptyTrash destroys all that is in the trash now, and what unfinished puts have kept for resuming.
	EmptyTrash bool
	// Unclaimed also deletes the shards of stripes that the catalog has never heard of. Those are garbage, unless the
	// catalog is an old copy or was rebuilt with disks missing.
	Unclaimed bool
	// DryRun counts what would be done, and changes nothing.
	DryRun bool
}

// CollectSummary counts what a Collect did.
type CollectSummary struct {
	Ended     int64 // directories that went to the trash at the end of their lifetime
	Destroyed int64 // files and whole directories that left the trash, and checkpoints
	Repacked  int64 // stripes
	// FreedStripes includes those that were repacked. FreedShards and FreedBytes include stray copies of live ones.
	FreedStripes, FreedShards, FreedBytes int64
	// UnclaimedBytes are in shards that were left for want of CollectOptions.Unclaimed.
	UnclaimedBytes int64
}

// A collection goes in these steps, each of which is safe to stop in, and beside any other process:
//
//	survey    walk the tree: what has run out, and how much of each stripe the rest needs
//	expire    destroy the first, or move it to the trash
//	repack    copy what is left in mostly dead stripes to new ones (repack.go)
//	snapshot  store the names as they now are, so that a rebuild knows what is about to go (snapshot.go)
//	free      condemn the stripes that nothing needs, make sure of that, and delete their shards (gc_free.go)
type collector struct {
	*Archive
	CollectOptions
	tally     *tally
	summary   CollectSummary
	began     time.Time
	resealing bool

	due     *places
	needed  *byteCounts
	lists   *spill.Map
	repacks *spill.Map
	alive   map[catalog.ID]bool
	jobs    map[catalog.Tag]bool // that are open
}

// Collect frees the room of expired trash, of dead and mostly dead stripes, and of what killed puts have left. If it meets
// any error while it finds out what is live, it deletes nothing.
func (a *Archive) Collect(ctx context.Context, opts CollectOptions) (CollectSummary, error) {
	c := a.newCollector(opts)
	defer c.close()
	return c.run(ctx, c.mostlyDead)
}

func (a *Archive) newCollector(opts CollectOptions) *collector {
	return &collector{
		Archive: a, CollectOptions: opts, tally: newTally(opts.Watch), began: time.Now(), due: newPlaces(),
		needed: &byteCounts{counts: spill.NewMap(spillAt)}, lists: spill.NewMap(spillAt), repacks: spill.NewMap(spillAt), alive: map[catalog.ID]bool{},
	}
}

func (c *collector) close() {
	c.due.close()
	c.needed.counts.Close()
	c.lists.Close()
	c.repacks.Close()
}

func (c *collector) run(ctx context.Context, wantsRepack func(*catalog.Stripe, int64) bool) (CollectSummary, error) {
	err := c.survey(ctx)
	if err == nil {
		err = c.chooseRepacks(ctx, wantsRepack)
	}
	if err != nil && !isStop(err) {
		err = fmt.Errorf("nothing is deleted, since it is not certain what is live: %w", err)
	}
	if err == nil {
		err = c.expire(ctx)
	}
	// These two need room, which may be the very thing that is lacking. So their failure is told of only after the freeing.
	var skipped error
	if err == nil && !c.DryRun {
		skipped = cmp.Or(c.repack(ctx), c.snapshot(ctx, c.resealing))
	}
	if err == nil {
		err = c.surveySystem(ctx)
	}
	if err == nil {
		err = c.free(ctx)
	}
	c.tally.count(func(s *Summary) { s.Files++ })
	if err == nil && skipped != nil {
		err = fault.Errorf(fault.Unavailable, "room was freed, but run it again: %w", skipped)
	}
	_, err = c.tally.result(ctx, err)
	return c.summary, err
}

func (c *collector) survey(ctx context.Context) error {
	if _, err := c.catalog.Moves(ctx); err != nil {
		return err
	}
	c.jobs = map[catalog.Tag]bool{}
	for j, err := range c.catalog.Jobs(ctx, false) {
		if err != nil {
			return err
		}
		c.jobs[j.ID.Tag()] = true
	}
	lastDir := catalog.ID{}
	return walkPlaces(ctx, c.catalog.Contents, rootPlace(), func(p place) error {
		e := p.Entry
		over, err := c.over(ctx, p)
		if err != nil {
			return err
		}
		if ends := time.Unix(e.Terms.Ends, 0); over || p.trashed == 0 && e.Terms.Ended() {
			if err := c.due.add(append(p.Dir[:], e.Name...), p); err != nil {
				return err
			}
		} else if p.trashed == 0 && e.Terms.Ends != 0 && time.Until(ends) < endingSoon {
			c.tally.warn(p.path, fmt.Errorf("its lifetime ends at %s", ends.Format(time.RFC3339)))
		}
		if over {
			return fs.SkipDir
		}
		record := len(e.Marshal())
		if p.Dir != lastDir {
			record, lastDir = record+len(path.Dir(p.path)), p.Dir
		}
		return c.need(ctx, p, record)
	})
}

// over reports whether something is to be destroyed.
func (c *collector) over(ctx context.Context, p place) (bool, error) {
	e, old := p.Entry, c.began.Add(-c.config.TrashTime.Duration)
	switch {
	case e.Progress == nil:
		return e.Purging || e.Trashed != 0 && (c.EmptyTrash || p.Dir == catalog.SystemID || time.Unix(0, e.Trashed).Before(old)), nil
	case c.jobs[e.Version.Tag()]:
		return false, nil
	case c.resealing && e.Progress.Start > 0: // a part cannot be repacked, and would keep its key in use
		return true, nil
	}
	record, err := c.catalog.Stripe(ctx, e.Origin)
	if err != nil {
		return false, fmt.Errorf("%s: %w", p.path, err)
	}
	if fromPipe := e.Source == (catalog.Stamp{}); !fromPipe && !c.EmptyTrash && time.Unix(record.Created, 0).After(old) {
		return false, nil
	}
	running, err := c.running(ctx, record)
	return !running, err
}

// running reports whether the process that wrote a stripe is still at work. Sparing its stripes is a courtesy, and not
// what makes collecting safe.
func (c *collector) running(ctx context.Context, record *catalog.Stripe) (alive bool, err error) {
	if alive, known := c.alive[record.Writer]; known {
		return alive, nil
	}
	if len(c.alive) >= 100_000 {
		clear(c.alive)
	}
	alive, err = c.catalog.Alive(ctx, record.Writer, leaseTerm)
	c.alive[record.Writer] = alive
	return alive, err
}

// need counts the bytes that something has in each stripe.
func (c *collector) need(ctx context.Context, p place, record int) error {
	err := c.needed.add(p.Entry.Origin, record)
	if list := p.Entry.List; err == nil && p.Entry.Pieces > 0 {
		err = c.lists.Put(string(list[:]), []byte{1})
	}
	for piece, readErr := range c.catalog.Pieces(ctx, p.Entry, 0) {
		if err = errors.Join(err, readErr); err != nil {
			return fmt.Errorf("%s: %w", p.path, err)
		}
		err = c.needed.add(piece.Stripe, 1+piece.Length()+len(piece.Extents)*catalog.ExtentBound)
	}
	return err
}

// surveySystem keeps the latest snapshot, and parts for as long as other checkpoints.
func (c *collector) surveySystem(ctx context.Context) error {
	return walkPlaces(ctx, c.catalog.Contents, systemPlace(), func(p place) error {
		over, err := c.over(ctx, p)
		if err != nil || over && c.DryRun {
			return err
		} else if over {
			return c.catalog.Edit(ctx, &catalog.Edit{Item: p.Item, To: destroy})
		}
		return c.need(ctx, p, 1)
	})
}

func destroy(*catalog.Entry) *catalog.Entry { return nil }

func (c *collector) expire(ctx context.Context) error {
	var edits []*catalog.Edit
	var paths []string
	flush := func() error {
		if !c.DryRun {
			if err := c.catalog.Edit(ctx, edits...); err != nil {
				return err
			}
		}
		for i, edit := range edits {
			switch e := edit.Entry; {
			case !edit.Done && !c.DryRun:
			case e.IsDir() && e.Trashed == 0:
				c.summary.Ended++
				c.tally.warn(paths[i], errors.New("its lifetime has ended, so it goes to the trash"))
			default:
				c.summary.Destroyed++
				c.tally.event(Event{Kind: EventDone, Path: paths[i], Size: e.Size})
			}
		}
		edits, paths = nil, nil
		return nil
	}
	for p, err := range c.due.all() {
		if err != nil {
			return err
		}
		edit := &catalog.Edit{Item: p.Item, To: destroy}
		switch e := p.Entry; {
		case e.IsDir() && e.Trashed == 0:
			edit.To = endLifetime
		case e.IsDir() && !c.DryRun:
			if purged, err := c.catalog.Purge(ctx, p.Item); err != nil {
				return fmt.Errorf("%s: %w", p.path, err)
			} else if purged {
				c.summary.Destroyed++
				c.tally.event(Event{Kind: EventDone, Path: p.path})
			}
			continue
		case e.Progress != nil:
			edit.To = func(now *catalog.Entry) *catalog.Entry {
				if now.Origin != e.Origin { // a put has taken it up again
					return now
				}
				return nil
			}
		}
		if edits, paths = append(edits, edit), append(paths, p.path); len(edits) == editsAtOnce {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	return flush()
}

// endLifetime clears the lifetime, or undeleting the directory would be in vain.
func endLifetime(now *catalog.Entry) *catalog.Entry {
	if !now.Terms.Ended() {
		return now
	}
	trashed := now.InTrash()
	trashed.Terms.Ends = 0
	return trashed
}

// mostlyDead reports whether the bytes that are needed of a stripe would take less than half of its room.
func (c *collector) mostlyDead(record *catalog.Stripe, needed int64) bool {
	now := record.Layout()
	if 2*needed >= int64(now.Capacity()) {
		return false
	}
	fit := c.config.Geometry().Fit(int(needed) + catalog.FooterSize)
	return 2*fit.Shards()*fit.ShardSize() < now.Shards()*now.ShardSize()
}

// chooseRepacks also makes sure, before anything is destroyed, that every stripe's record can be read.
func (c *collector) chooseRepacks(ctx context.Context, wanted func(*catalog.Stripe, int64) bool) error {
	for record, err := range c.catalog.Stripes(ctx) {
		if err != nil {
			return err
		}
		needed, err := c.needed.get(record.ID)
		if err != nil {
			return err
		} else if !record.Holds() || needed == 0 || !wanted(record, needed) {
			continue
		}
		if running, err := c.running(ctx, record); err != nil {
			return err
		} else if !running {
			c.summary.Repacked++
			if err := c.repacks.Put(string(record.ID[:]), []byte{1}); err != nil {
				return err
			}
		}
	}
	return nil
}

// byteCounts adds up bytes by stripe, for any number of stripes.
type byteCounts struct {
	counts *spill.Map
	// Neighbours mostly share a stripe.
	last    stripe.ID
	pending int64
}

func (b *byteCounts) add(id stripe.ID, n int) (err error) {
	if id != b.last {
		err = b.flush()
	}
	b.last, b.pending = id, b.pending+int64(n)
	return err
}

func (b *byteCounts) flush() error {
	pending := b.pending
	if b.pending = 0; pending == 0 {
		return nil
	}
	before, err := b.get(b.last)
	if err != nil {
		return err
	}
	return b.counts.Put(string(b.last[:]), binary.AppendVarint(nil, before+pending))
}

func (b *byteCounts) get(id stripe.ID) (int64, error) {
	if err := b.flush(); err != nil {
		return 0, err
	}
	value, err := b.counts.Get(string(id[:]))
	n, _ := binary.Varint(value)
	return n, err
}
