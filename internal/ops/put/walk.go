package put

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/scan"
	"nlda/internal/core/units"
	"nlda/internal/host/posix"
)

// dirWeight is what a step that concerns a directory counts for in the walk's queue, where a file counts for one.
const dirWeight = 2

// walker is the second stage of a put. It follows the scan through the archive's tree. Each step has a part that waits for the
// catalog or the file system, which runs in the background, and a part that feeds the pack stage, which runs in order.
type walker struct {
	*putter
	queue *parallel.Queue
	// checks has the last look at each directory.
	checks *parallel.Queue
	stack  []*visit
	// lastSource is the last source that was a directory.
	lastSource *visit
	err        error
}

// visit is a local directory that the walk is in, and the archive directory that it goes to.
type visit struct {
	// The next three are set when entered is closed. local is open if dir is not nil, and dir is nil if nothing can be stored there.
	entered chan struct{}
	local   *scan.Dir
	dir     *archiveDir
	// refusal is why sources cannot be stored there.
	refusal error

	// stat describes the local directory before it was listed. It is nil for one that has not been listed.
	stat *posix.Stat
	// subdirs are the directories among the last names that were seen, by their index. They are complete when looked is closed.
	subdirs map[int]*item
	looked  chan struct{}
}

// walkSources puts the sources.
func (p *putter) walkSources(ctx context.Context, settings scan.Settings) error {
	scanning, stop := context.WithCancel(ctx)
	defer stop()
	// A job's last step checks every file again, without the cache.
	settings.Tally, settings.FarAhead, settings.Cached = p.tally, p.Meter != nil, p.step.role == units.Planning
	scanner, scanErr := scan.New(settings), make(chan error, 1)
	if !p.step.unplanned {
		go func() { scanErr <- scanner.Run(scanning) }()
	} else if err := p.scanIfSmall(ctx, scanner); err != nil {
		scanner.Out.Close()
		return err
	} else {
		close(scanErr)
	}
	w := p.newWalker()
	for w.going(ctx) {
		seen, err := scanner.Out.Receive()
		if w.err = cmp.Or(err, ctx.Err()); w.err != nil || seen == nil {
			break
		}
		switch seen.Kind {
		case scan.SawSources:
			w.enterSources(ctx, seen.From, seen.To, seen.Originals)
		case scan.SawDir:
			w.enterDir(ctx, seen)
		case scan.SawNames:
			w.addNames(ctx, seen.Names, seen.As, seen.Stats, scanner.Began.Add(seen.At))
		case scan.SawEnd:
			w.leave(ctx)
		}
	}
	if w.err != nil {
		stop()
	}
	scanner.Out.Close()
	err := w.finish(ctx)
	return cmp.Or(err, <-scanErr)
}

func (p *putter) newWalker() *walker {
	return &walker{putter: p, queue: parallel.NewQueue(localfs.Workers, localfs.FilesAhead), checks: parallel.NewQueue(localfs.Workers, localfs.Workers)}
}

// going reports whether the walk is to go on. The steps that are under way end either way, and release what they hold.
func (w *walker) going(ctx context.Context) bool {
	w.err = cmp.Or(w.err, ctx.Err())
	return w.err == nil
}

func (w *walker) finish(ctx context.Context) error {
	for len(w.stack) > 0 {
		w.leave(ctx)
	}
	w.queue.Wait()
	w.compareAlike(ctx)
	w.putLateLinks(ctx)
	w.checks.Wait()
	return w.err
}

func (w *walker) top() *visit { return w.stack[len(w.stack)-1] }

// enterSources enters a local directory that holds sources.
func (w *walker) enterSources(ctx context.Context, from, to string, originals []scan.Original) {
	if last := w.lastSource; last != nil && w.NoRecursion { // the next sources may lie in it
		if <-last.entered; last.dir != nil && last.dir != w.root {
			w.lastPath = append(w.lastPath[:pathname.Depth(last.dir.path)-1], last.dir)
		}
		w.lastSource = nil
	}
	dir, err := w.reach(ctx, to, originals)
	if err != nil && !errors.Is(err, errNotDir) && !errors.Is(err, report.ErrForbidden) {
		w.err = err
		return
	}
	w.enterParent(scan.Place{Path: from, Named: true}, dir, err)
}

// enterParent enters a local directory by its path, unless refusal is set.
func (w *walker) enterParent(at scan.Place, dir *archiveDir, refusal error) {
	v := &visit{entered: make(chan struct{}), local: &scan.Dir{Place: at}, refusal: refusal}
	w.stack = append(w.stack, v)
	w.queue.Add(dirWeight, func() {
		defer close(v.entered)
		if v.refusal != nil {
			return
		}
		if v.local, v.refusal = scan.Open(w.archive.Files(), at, w.FollowLinks); v.refusal == nil {
			v.dir = dir
		}
	}, nil)
}

// enterDir enters one of the subdirectories of the current directory, and stores it.
func (w *walker) enterDir(ctx context.Context, seen *scan.Sighting) {
	parent := w.top()
	it, looked := parent.subdirs[seen.Index], parent.looked
	v := &visit{entered: make(chan struct{})}
	if !seen.Shallow {
		v.stat = &it.stat
	}
	if len(w.stack) == 1 {
		w.lastSource = v
	}
	w.stack = append(w.stack, v)
	var err error
	w.queue.Add(dirWeight, func() {
		defer close(v.entered)
		if <-looked; it.dir != nil && ctx.Err() == nil {
			err = w.openDir(v, it, seen.Xattrs)
		}
	}, func() {
		switch {
		case !w.going(ctx):
		case err != nil:
			w.tally.Fail(it.path(), err)
		case v.dir != nil && it.entry != nil:
			w.err = w.putDir(ctx, it, v.dir, seen.OnTheWay)
		}
	})
}

// openDir checks that a directory may be stored, and completes its entry and its visit.
func (p *putter) openDir(v *visit, it *item, xattrs map[string][]byte) (err error) {
	if it.as != scan.IntoRoot {
		if err := p.mayEnter(it); err != nil {
			return err
		} else if err := it.takeXattrs(xattrs, nil); err != nil {
			return err
		}
	}
	if v.local, err = it.local.Enter(it.name); err != nil {
		return err
	}
	if v.dir = it.dir; it.as != scan.IntoRoot { // the root takes no attributes from a local directory
		v.dir = p.enter(it)
	}
	return nil
}

func (p *putter) mayEnter(it *item) error {
	switch old := it.found.Entry; {
	case it.check() != nil:
		return it.err
	case old == nil:
		return it.dir.mayPut(nil)
	case !p.archive.User().Owns(old):
		return p.archive.User().May(old, posix.Search)
	}
	return nil
}

// putDir stores a directory or, if it is only on the way, has that done with the first thing that goes in it.
func (p *putter) putDir(ctx context.Context, it *item, dir *archiveDir, onTheWay bool) error {
	switch old := it.found.Entry; {
	case old != nil && !p.archive.User().Owns(old): // another user's directory keeps its attributes
	case old == nil || p.Force && !p.step.stored(old) || !old.SameAttrs(it.entry) || old.Given != it.entry.Given:
		if dir.implied = it; !onTheWay {
			return p.addImplied(ctx, dir)
		}
	case p.step.stored(old):
		p.report(it)
	}
	return nil
}

// addNames puts some files of the current directory, under the names in as if that is not nil. stats describe the files at
// the time seen. Without stats it takes its own.
func (w *walker) addNames(ctx context.Context, names, as []string, stats []posix.Stat, seen time.Time) {
	v, items := w.top(), make([]*item, len(names))
	looked := make(chan struct{})
	v.subdirs, v.looked = map[int]*item{}, looked
	var files []*item
	for i, name := range names {
		it := &item{name: name, as: name}
		if items[i] = it; as != nil {
			it.as = as[i]
		}
		if stats != nil {
			it.stat = stats[i]
		}
		if it.stat.Type() == posix.TypeDir {
			v.subdirs[i] = it
		} else {
			files = append(files, it)
		}
	}
	var err error
	w.queue.Add(dirWeight, func() {
		defer close(looked)
		if <-v.entered; v.dir != nil {
			err = w.lookUp(ctx, v, items, stats == nil)
		}
	}, func() {
		if w.err = cmp.Or(w.err, err); v.refusal != nil && w.going(ctx) {
			for _, name := range names {
				w.tally.FailSource(v.local.PathOf(name), v.refusal)
			}
		}
	})
	for some := range slices.Chunk(files, localfs.RunLength) {
		if !w.going(ctx) {
			return
		}
		r := &run{some, seen}
		w.queue.Add(len(some), func() {
			if <-looked; some[0].dir != nil && ctx.Err() == nil {
				w.load(r)
			}
		}, func() { w.putFiles(ctx, r) })
	}
}

// lookUp finds out what the archive has under the items' names. If it fails, the items get no directory.
func (p *putter) lookUp(ctx context.Context, v *visit, items []*item, withStats bool) error {
	names, as := make([]string, len(items)), make([]string, len(items))
	for i, it := range items {
		names[i], as[i] = it.name, it.as
	}
	found, err := v.dir.lookup(ctx, p.archive.Catalog(), as...)
	if err != nil {
		return err
	}
	for i, it := range items {
		it.local, it.dir, it.found = v.local, v.dir, found[i]
	}
	if withStats {
		stat := v.local.LstatAll
		if p.step.role == units.InUnit { // the last step checks every file again, without the cache
			stat = v.local.LstatCached
		}
		for i, st := range stat(names) {
			items[i].stat, items[i].err = st.Stat, st.Err
		}
	}
	return nil
}

func (w *walker) putFiles(ctx context.Context, r *run) {
	for len(r.items) > 0 {
		it := r.items[0]
		going := w.going(ctx) && it.dir != nil
		if going {
			w.refresh(r)
		}
		switch r.items = r.items[1:]; {
		case !going:
			it.release()
		case it.err != nil && it.local.Named:
			w.tally.FailSource(it.path(), it.err)
		case it.err != nil:
			w.tally.Fail(it.path(), it.err)
		default:
			if w.err = w.putFile(ctx, it); w.alike.full {
				w.compareAlike(ctx)
			}
		}
	}
}

// leave leaves the current directory. If that changes before all below it has been packed, a file may have been missed, so that is
// reported as a failure.
func (w *walker) leave(ctx context.Context) {
	v := w.top()
	w.stack = w.stack[:len(w.stack)-1]
	w.queue.Add(dirWeight, nil, func() {
		if v.dir == nil {
			return
		} else if v.stat == nil || w.step.role == units.Planning || !w.going(ctx) {
			v.local.Release()
			return
		}
		var err error
		w.checks.Add(1, func() {
			defer v.local.Release()
			var now posix.Stat
			if now, err = v.local.Stat(); err == nil && !v.stat.Same(now) {
				err = errors.New("the directory changed while it was being read, so a file may have been missed")
			}
		}, func() {
			if err != nil {
				w.tally.Fail(v.local.Path, err)
			}
		})
	})
}

// check makes the item's entry, and sets and returns its error if the archive cannot take it.
func (it *item) check() error {
	it.describe(it.as)
	if pathname.Depth(it.dir.path) >= catalog.MaxDepth {
		it.err = cmp.Or(it.err, pathname.ErrTooDeep)
	}
	it.err = cmp.Or(it.err, catalog.CheckName(it.as), catalog.Conflict(it.found.Entry, it.stat.Mode))
	return it.err
}
