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
	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// endsSoon is how near the end of a lifetime must be for a verify to warn of it.
const endsSoon = 7 * 24 * time.Hour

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
	}
	switch {
	case r.found != c.seen:
		c.tally.Fail(c.path, errors.New("files were removed from it while the verify ran"))
	case compared == 0 && c.leftOut:
		return fault.Errorf(fs.ErrNotExist, "nothing was compared, since --exclude leaves out every file")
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
	} else if terms.Ends != 0 && time.Until(ends) < endsSoon {
		c.tally.Warn(dir.Path, fmt.Errorf("its lifetime ends soon, at %s, and then gc moves it to the trash", ends.Format(time.RFC3339)))
	}
}

// rechecker is the state of recheck's walk.
type rechecker struct {
	*comparison
	// found counts the paths with a baseline that the walk has met. If it ends up below comparison.seen, files have been removed.
	found int64
}

// dirPair is an open local directory, its path below the root, and the entry of the archived directory that corresponds to it. The
// entry is nil if only one file is compared.
type dirPair struct {
	posix.Dir
	local string
	entry *catalog.Entry
	// listed is the part of its listing that the walk is in.
	listed posix.Listing
}

// checkRoot opens the local path again, since it may lead elsewhere by now.
func (r *rechecker) checkRoot(ctx context.Context) error {
	dir, err := r.archive.Files().OpenDirAfresh(cmp.Or(r.root.Path, "."))
	var st posix.Stat
	if err == nil {
		defer dir.Release()
		st, err = dir.Stat()
	}
	switch {
	case err != nil:
		r.tally.Fail(r.path, err)
		return nil
	case !r.whole:
		return r.checkNames(ctx, dirPair{Dir: dir}, []string{r.root.Name}, false)
	case !r.top.Entry.IsDir():
		return r.list(ctx, dirPair{Dir: dir}, st, false)
	}
	first, err := r.baselines.get("")
	if err != nil || first != nil && first.Failed {
		return err
	} else if first == nil {
		r.tally.Fail(r.top.Path, errLeftArchive)
		return nil
	}
	r.found++
	return r.checkDir(ctx, dirPair{Dir: dir, entry: r.top.Entry}, first, st)
}

// checkDir checks a directory, whose current stat is st, and all below it.
func (r *rechecker) checkDir(ctx context.Context, dir dirPair, first *baseline, st posix.Stat) error {
	failures := r.tally.Failures()
	if !first.sameFile(st) {
		r.tally.Fail(r.root.PathOf(dir.local), errChangedLocally)
		return nil
	}
	if err := r.list(ctx, dir, st, true); err != nil || r.tally.Failures() > failures {
		return err
	}
	now, err := dir.Stat()
	switch {
	case err != nil:
		r.tally.Fail(r.root.PathOf(dir.local), err)
	case len(r.exclude) == 0 && !first.stat().Same(now):
		r.tally.Fail(r.root.PathOf(dir.local), errChangedLocally)
	case !st.Same(now):
		// A name has come or gone since the listing began. That is no failure if it is an excluded one.
		return (&rechecker{comparison: r.comparison}).list(ctx, dir, now, false)
	}
	return nil
}

// list checks each name in a directory and, if deep, all below them.
func (r *rechecker) list(ctx context.Context, dir dirPair, st posix.Stat, deep bool) error {
	listing, err := dir.Sub(".") // to list it from the start
	if err != nil {
		r.tally.Fail(r.root.PathOf(dir.local), err)
		return nil
	}
	defer listing.Release()
	listing.DropCache(st)
	for {
		if dir.listed, err = listing.List(localfs.NamesAtOnce); err != nil {
			r.tally.Fail(r.root.PathOf(dir.local), err)
			return nil
		} else if len(dir.listed.Names) == 0 {
			return nil
		}
		for some := range slices.Chunk(dir.listed.Names, posix.MaxMany) {
			if err := r.checkNames(ctx, dir, some, deep); err != nil {
				return err
			}
		}
	}
}

func (r *rechecker) checkNames(ctx context.Context, dir dirPair, names []string, deep bool) error {
	archived, err := r.lookup(ctx, dir, names)
	if errors.Is(err, fault.Lost) {
		r.tally.Fail(pathname.Join(r.top.Path, dir.local), err)
		return nil
	} else if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	for i, st := range dir.LstatAfresh(names, dir.listed) {
		local, e := pathname.Join(dir.local, names[i]), archived[i].Entry
		// A name whose stat has failed is treated as a file, so a pattern that matches only directories does not exclude it.
		if r.excludes(local, st.Err == nil && st.Type() == posix.TypeDir) {
			continue
		}
		first, err := r.baselines.get(local)
		switch {
		case err != nil:
			return err
		case first == nil:
			r.reportUncompared(local, st, e)
		case first.Failed:
		case st.Err != nil:
			r.tally.Fail(r.root.PathOf(local), st.Err)
		case !first.sameEntry(e):
			r.tally.Fail(pathname.Join(r.top.Path, local), errLeftArchive)
		case e.IsDir():
			r.found++
			if deep {
				err = r.descend(ctx, dir, names[i], e, first, st.Stat)
			}
		case !first.sameFile(st.Stat) || !first.stat().Same(st.Stat) || localfs.DiffersAt(dir.Dir, names[i], st.Stat, e) != nil:
			r.tally.Fail(r.root.PathOf(local), errChangedLocally)
		default:
			r.found++
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// lookup returns the entries that the archive has now under some names. If only one file is compared, it returns the entry from the
// start of the verify, and checkTrail finds out whether that is still current.
func (r *rechecker) lookup(ctx context.Context, dir dirPair, names []string) ([]catalog.Found, error) {
	if dir.entry != nil {
		return r.archive.Catalog().Lookup(ctx, dir.entry.Dir, names...)
	}
	archived := make([]catalog.Found, len(names))
	if i := slices.Index(names, r.root.Name); i >= 0 {
		archived[i].Entry = r.top.Entry
	}
	return archived, nil
}

func (r *rechecker) descend(ctx context.Context, parent dirPair, name string, e *catalog.Entry, first *baseline, st posix.Stat) error {
	local := pathname.Join(parent.local, name)
	r.checkLifetime(tree.Node{Path: pathname.Join(r.top.Path, local), Entry: e})
	dir, err := parent.Sub(name)
	if err != nil {
		r.tally.Fail(r.root.PathOf(local), err)
		return nil
	}
	defer dir.Release()
	return r.checkDir(ctx, dirPair{Dir: dir, local: local, entry: e}, first, st)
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
