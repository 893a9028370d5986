package cleanup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/readback"
	"nlda/internal/core/report"
	"nlda/internal/core/scan"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/revision"
)

var (
	errNotStored   = errors.New("it has appeared or changed since the put: run the same command again")
	errLeftArchive = errors.New("it has been removed, moved or replaced in the archive")
	errWriter      = errors.New("a process has it open for writing")
)

// file is a local file that may be removed.
type file struct {
	readback.Pair
	local *scan.Dir
	// dir and as are its directory and its name in the archive.
	dir, as string
}

func (c *cleaner) dropBatch() {
	for _, f := range c.batch {
		f.local.Release()
	}
	c.batch, c.gauge = nil, readback.Gauge{}
}

// removeBatch reads the gathered files back, and removes them. The reads can take hours, so both sides are looked at again after them.
func (c *cleaner) removeBatch(ctx context.Context) error {
	defer c.dropBatch()
	if len(c.batch) == 0 {
		return nil
	}
	err := c.lookUp(ctx, func(f *file, e *catalog.Entry) { f.Path, f.Entry = pathname.Join(f.dir, f.as), e })
	if err != nil {
		return err
	}
	pairs := make([]*readback.Pair, len(c.batch))
	parallel.For(len(c.batch), localfs.Workers, func(i int) {
		f := c.batch[i]
		if pairs[i] = &f.Pair; f.Err == nil {
			f.Err = f.look()
		}
	})
	for _, f := range c.batch {
		if f.Err == nil {
			c.tally.Meter().AdjustTotal(f.Entry.Size - f.Entry.Holes)
		}
	}
	if err := readback.Compare(ctx, c.archive.Reader(), c.tally, true, pairs); err != nil {
		return err
	}
	err = c.lookUp(ctx, func(f *file, now *catalog.Entry) {
		if now == nil || !now.Is(f.Entry) {
			f.Err = errLeftArchive
		}
	})
	if err == nil {
		err = c.archive.CheckCurrent(ctx, revision.Few)
	}
	if err == nil {
		err = c.archive.CheckMayWrite()
	}
	if err != nil {
		return err
	}
	// Removing one name of a file moves the ctime of the others, so all are checked before any is removed.
	readback.Recheck(pairs)
	parallel.For(len(c.batch), localfs.Workers, func(i int) { c.remove(ctx, c.batch[i]) })
	return ctx.Err()
}

// lookUp calls found with what the archive now has in the place of each file that has not failed, which may be nil.
func (c *cleaner) lookUp(ctx context.Context, found func(*file, *catalog.Entry)) error {
	for rest := c.batch; len(rest) > 0; {
		var names []string
		for len(names) < len(rest) && rest[len(names)].dir == rest[0].dir {
			names = append(names, rest[len(names)].as)
		}
		entries, err := c.entriesIn(ctx, rest[0].dir, names)
		if err != nil && !report.IsPathError(err) && !report.IsRefusal(err) {
			return err
		}
		for i, f := range rest[:len(names)] {
			if f.Err = cmp.Or(f.Err, err); f.Err == nil {
				found(f, entries[i].Entry)
			}
		}
		rest = rest[len(names):]
	}
	return nil
}

// entriesIn goes by the directory's path, since the directory or one above it may have gone to the trash, or be about to.
func (c *cleaner) entriesIn(ctx context.Context, dir string, names []string) ([]catalog.Found, error) {
	trail, err := c.archive.Tree().Trail(ctx, dir)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !trail[len(trail)-1].Entry.IsDir() {
		return make([]catalog.Found, len(names)), nil
	} else if err != nil {
		return nil, err
	}
	for _, p := range trail {
		if p.Entry.Terms.Ended() {
			return nil, report.Refuse(fmt.Errorf("the lifetime of %s ended at %s, so the next gc moves that to the trash",
				p.Path, time.Unix(p.Entry.Terms.Ends, 0).Format(time.RFC3339)))
		}
	}
	user, in := c.archive.User(), trail[len(trail)-1].Entry
	if err := user.May(in, posix.Search); err != nil {
		return nil, err
	}
	found, err := c.archive.Catalog().Lookup(ctx, in.Dir, names...)
	// A put leaves each file that it stores or skips to its user. Another's is no copy to rely on, and the comparison would tell of it.
	for i, f := range found {
		if f.Entry != nil && !user.Owns(f.Entry) {
			found[i].Entry = nil
		}
	}
	return found, err
}

// look takes the file's stat, and checks that its entry was made from it as it is now, so that no change to its attributes is lost.
func (f *file) look() (err error) {
	if f.Stat, err = f.Dir.Lstat(f.Name); err != nil {
		return err
	}
	e, st := f.Entry, f.Stat
	if e == nil || e.MTime != catalog.TimeOf(st.MTime) {
		return errNotStored
	}
	// Setting a file aside moves its ctime, and so does removing another of its names.
	_, aside := localfs.NameBeforeAside(f.Name)
	if e.Source != (catalog.Stamp{}) && (e.Source.Inode != st.Inode.Number || !aside && !e.Linked && e.Source.CTime != catalog.TimeOf(st.CTime)) {
		return errNotStored
	}
	if st.MayBeOffline() {
		f.Stat, err = f.Dir.BringOnline(f.Name, st)
	}
	return err
}

func (c *cleaner) remove(ctx context.Context, f *file) {
	own, aside := localfs.NameBeforeAside(f.Name)
	switch {
	case ctx.Err() != nil:
		return
	case f.Err == nil && f.Writing:
		f.Err = errWriter
	}
	if f.Err == nil {
		f.Err = localfs.RemoveUnchanged(f.Dir, f.Name, f.Stat)
	} else if aside {
		f.Err = localfs.PutBack(f.Dir, f.Name, own, f.Err)
	}
	if f.Err != nil {
		c.fail(f.local.PathOf(f.Name), f.Err)
	} else {
		c.tally.Event(report.Event{Kind: report.EventRemoved, Path: f.local.PathOf(own), Size: f.Entry.Size})
	}
}
