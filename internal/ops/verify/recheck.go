package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

var (
	errChangedLocally = errors.New("it changed while the verify ran")
	errLeftArchive    = errors.New("it was removed, moved or replaced in the archive while the verify ran")
)

// recheck runs after the reads, which can take days. It walks the local side again, and fails each file that is there now but was
// not compared, or that has changed on either side since its baseline was taken. It lists every directory again, since a directory's
// time stamps can be too coarse to show a new name. compared is the number of files that were read.
func (c *comparison) recheck(ctx context.Context, compared int64) error {
	r := &rechecker{comparison: c}
	if err := r.checkRoot(ctx); err != nil {
		return err
	}
	if err := c.checkTrail(ctx); err != nil || c.tally.Failures() > 0 {
		return err
	} else if err := c.checkListed(ctx); err != nil || c.tally.Failures() > 0 {
		return err
	}
	switch {
	case r.found != c.seen:
		c.tally.Fail(c.path, errors.New("files were removed from it while the verify ran"))
	case compared == 0 && c.leftOut.Load():
		return fault.Errorf(fs.ErrNotExist, "nothing was compared, since %s leaves out every file", c.chooser.Flags())
	case compared == 0 && c.seen <= 1: // which is also what a file system that is not mounted looks like
		return fault.Errorf(fs.ErrNotExist, "nothing was compared, since both sides are empty")
	case compared == 0:
		c.tally.Warn(c.path, errors.New("it holds no files, so only directories were compared"))
	}
	return nil
}

// checkTrail makes sure that the archive path still leads to what was compared, and that no lifetime on the way has ended.
func (c *comparison) checkTrail(ctx context.Context) error {
	trail, err := c.archive.Tree().Trail(ctx, c.top.Path)
	switch {
	case errors.Is(err, fs.ErrNotExist) || err == nil && !trail[len(trail)-1].Entry.Is(c.top.Entry):
		c.tally.Fail(c.top.Path, errLeftArchive)
	case report.IsPathError(err):
		c.tally.Fail(c.top.Path, err)
	case err != nil:
		return err
	default:
		for _, p := range trail {
			c.checkLifetime(p.Node())
		}
	}
	return nil
}

func (c *comparison) checkLifetime(dir tree.Node) {
	terms := dir.Entry.Terms
	if ends := time.Unix(terms.Ends, 0); terms.Ended() {
		c.tally.Fail(dir.Path, fmt.Errorf("its lifetime ended at %s, so the next gc moves it to the trash", ends.Format(time.RFC3339)))
	} else {
		tree.WarnIfEnding(c.tally, dir.Path, dir.Entry)
	}
}

// rechecker is the state of recheck's walk.
type rechecker struct {
	*comparison
	// found counts the paths with a baseline that the walk has met. If it ends up below comparison.seen, files have been removed.
	found int64
	// now is the local directory that the comparison's path leads to by now.
	now posix.Dir
	// lastLooks has the last look at each directory.
	lastLooks *parallel.Queue
	err       error
}

// checkRoot opens the local path again, since it may lead elsewhere by now.
func (r *rechecker) checkRoot(ctx context.Context) (err error) {
	r.now, err = r.archive.Files().OpenDirAfresh(cmp.Or(r.root.Path, "."))
	var st posix.Stat
	if err == nil {
		defer r.now.Release()
		r.now = r.now.FollowingLinks(r.followLinks)
		st, err = r.now.Stat()
	}
	top := &dirPair{rechecker: r, ctx: ctx, stat: st, lineage: (*localfs.Lineage)(nil).Child(st.Inode)}
	switch {
	case err != nil:
		r.tally.Fail(r.path, err)
		return nil
	case !r.whole:
		names := []string{r.root.Name}
		_, visit := top.Look(localfs.Part{Dir: r.now, Names: names, Stats: r.now.LstatAfresh(names, posix.Listing{})})
		return visit()
	case !r.top.Entry.IsDir():
		return top.walk()
	}
	first, err := r.baselines.get("")
	switch {
	case err != nil || first != nil && first.Failed:
		return err
	case first == nil:
		r.tally.Fail(r.top.Path, errLeftArchive)
		return nil
	case !first.sameFile(st):
		r.tally.Fail(r.root.PathOf(""), errChangedLocally)
		return nil
	}
	r.found++
	top.entry, top.first = r.top.Entry, first
	r.lastLooks = parallel.NewQueue(localfs.Workers, localfs.Workers)
	err = top.walk()
	r.lastLooks.Wait()
	return cmp.Or(err, r.err)
}

// dirPair is a local directory, and the archived directory that corresponds to it.
type dirPair struct {
	*rechecker
	ctx     context.Context
	local   string
	stat    posix.Stat // before the listing
	lineage *localfs.Lineage
	// shallow says that what is in it is left out.
	shallow bool
	// entry is nil if only one file is compared, or the archive has no such directory. first is the directory's baseline, or nil if only its own names are to be checked.
	entry *catalog.Entry
	first *baseline
	// failures is how many there had been when the walk entered the directory.
	failures int64
}

func (d *dirPair) walk() error {
	return localfs.Walk(d.ctx, d.now, []localfs.Subdir{d.subdir()}, posix.Dir.LstatAfresh)
}

func (d *dirPair) subdir() localfs.Subdir {
	return localfs.Subdir{Path: d.local, Stat: d.stat, Visitor: d, Shallow: d.shallow}
}

// Look checks some of the directory's names.
func (d *dirPair) Look(part localfs.Part) (below []localfs.Subdir, visit func() error) {
	var notes []func() // what to report, on the walk's own goroutine
	archived, err := d.lookup(part.Names)
	for i := 0; i < len(part.Names) && err == nil; i++ {
		var note func()
		var sub *dirPair
		if note, sub, err = d.check(part.Dir, part.Names[i], part.Stats[i], archived[i].Entry); note != nil {
			notes = append(notes, note)
		}
		if sub != nil {
			below = append(below, sub.subdir())
		}
	}
	return below, func() error {
		if part.First {
			d.failures = d.tally.Failures()
		}
		if listErr := cmp.Or(part.OpenErr, part.Err); listErr != nil {
			d.tally.Fail(d.root.PathOf(d.local), listErr)
		}
		for _, note := range notes {
			note()
		}
		if errors.Is(err, fault.Lost) {
			d.tally.Fail(pathname.Join(d.top.Path, d.local), err)
			return nil
		}
		return cmp.Or(err, d.err)
	}
}

// check checks one name, under which the archive now has e. It returns what there is to note, if anything, and a directory to enter.
func (d *dirPair) check(dir posix.Dir, name string, st posix.Found, e *catalog.Entry) (note func(), sub *dirPair, err error) {
	local := pathname.Join(d.local, name)
	// A name whose stat has failed is treated as a file, so a pattern that matches only directories does not exclude it.
	isDir := st.Err == nil && st.Type() == posix.TypeDir
	choice := d.choose(local, isDir)
	if choice == selection.LeftOut && (st.Err == nil || d.choose(local, true) != selection.OnTheWay) {
		return nil, nil, nil
	}
	fail := func(path string, err error) func() { return func() { d.tally.Fail(path, err) } }
	first, err := d.baselines.get(local)
	switch {
	case err != nil || first != nil && first.Failed:
	case isDir && d.followLinks && d.lineage.Has(st.Inode):
		note = fail(d.root.PathOf(local), localfs.ErrLoop)
	case first == nil && choice == selection.OnTheWay: // so it must hold nothing that is chosen
		sub = d.sub(local, st.Stat, nil, nil)
	case first == nil:
		note = func() { d.reportUncompared(local, st, e) }
	case st.Err != nil:
		note = fail(d.root.PathOf(local), st.Err)
	case !first.sameEntry(e):
		note = fail(pathname.Join(d.top.Path, local), errLeftArchive)
	case !first.sameFile(st.Stat) || !e.IsDir() && (!first.stat().Same(st.Stat) || localfs.DiffersAt(dir, name, st.Stat, e) != nil):
		note = fail(d.root.PathOf(local), errChangedLocally)
	case e.IsDir() && d.first != nil:
		note = func() {
			d.found++
			d.checkLifetime(tree.Node{Path: pathname.Join(d.top.Path, local), Entry: e})
		}
		sub = d.sub(local, st.Stat, e, first)
	default:
		note = func() { d.found++ }
	}
	return note, sub, err
}

func (d *dirPair) sub(local string, st posix.Stat, e *catalog.Entry, first *baseline) *dirPair {
	return &dirPair{
		rechecker: d.rechecker, ctx: d.ctx, local: local, stat: st, entry: e, first: first, lineage: d.lineage.Child(st.Inode),
		shallow: d.endsAt(local, st) || !d.chooser.Recurses() && !d.list.isOnTheWayTo(local),
	}
}

// lookup returns the entries that the archive has now under some names. If only one file is compared, it returns the entry from the
// start of the verify, and checkTrail finds out whether that is still current.
func (d *dirPair) lookup(names []string) ([]catalog.Found, error) {
	if d.entry != nil && len(names) > 0 {
		return d.archive.Catalog().Lookup(d.ctx, d.entry.Dir, names...)
	}
	archived := make([]catalog.Found, len(names))
	if i := slices.Index(names, d.root.Name); i >= 0 {
		archived[i].Entry = d.top.Entry
	}
	return archived, nil
}

// Leave takes a last look at the directory itself, unless something in it has failed.
func (d *dirPair) Leave() error {
	if d.first == nil || d.shallow || d.tally.Failures() > d.failures {
		return nil
	}
	var now posix.Stat
	var err error
	d.lastLooks.Add(1, func() {
		var dir posix.Dir
		if dir, err = d.now.Reach(d.local); err == nil {
			defer dir.Release()
			now, err = dir.Stat()
		}
	}, func() {
		switch {
		case err != nil:
			d.tally.Fail(d.root.PathOf(d.local), err)
		case now.Inode != d.stat.Inode || d.choosesAll() && !d.first.stat().Same(now):
			d.tally.Fail(d.root.PathOf(d.local), errChangedLocally)
		case !d.stat.Same(now) && d.err == nil:
			// A name has come or gone since the listing began. That is no failure if it is an excluded one.
			again := &dirPair{
				rechecker: &rechecker{comparison: d.comparison, now: d.now}, ctx: d.ctx, local: d.local, stat: now, entry: d.entry, lineage: d.lineage,
			}
			d.err = again.walk()
		}
	})
	return d.err
}

// reportUncompared reports a local file that has no baseline. e is what the archive has under its name now, if anything.
func (r *rechecker) reportUncompared(local string, st posix.Found, e *catalog.Entry) {
	path := r.root.PathOf(local)
	switch {
	case st.Err == nil && st.Special():
		r.tally.Warn(path, localfs.SpecialFileError(st.Stat))
	case e != nil && r.archive.User().MayRead(e) != nil && r.tally.Failures() > 0: // the walk of the archive has told of it
	case e != nil:
		r.tally.Fail(path, errors.New("it was not compared: it has appeared while the verify ran, or is excluded on one side only"))
	case !r.top.Entry.IsDir():
		r.tally.Fail(path, fmt.Errorf("it was not compared, since %s is only one file: give the archived directory, or the local file for --against",
			r.top.Path))
	case local == r.top.Entry.Name:
		r.tally.Fail(path, errors.New("it is not in the archive: did you mean it, rather than its parent, for --against?"))
	default:
		r.tally.Fail(path, errors.New("it is not in the archive"))
	}
}
