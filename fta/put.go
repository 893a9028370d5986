package fta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/metrics"
)

// PutOptions changes how files are stored.
type PutOptions struct {
	selection.Selection
	report.Watch
	// DryRun reports what would be stored, and changes nothing.
	DryRun bool
	// SHA256 says whether to store each file's SHA-256. If nil, the config decides.
	SHA256 *bool
	// Force stores even the files that have not changed.
	Force bool
}

// A put is a pipeline. Each stage has its own file:
//
//	walk     list directories, look their names up in the catalog, skip what is unchanged, open the rest
//	pack     give each file its place in a unit, the stream of one stripe, and have readers fill it
//	commit   seal, code and write units side by side; then commit their entries, in order
type putter struct {
	*Archive
	PutOptions
	tally   *report.Tally
	sieve   *selection.Sieve
	hashing bool
	version catalog.Version
	// writer is the lease that tells a collector to spare this put's stripes. It is claimed for the first.
	writer catalog.ID
	lease  *catalog.Writer

	packer
	committer
	planned int64       // directories on the way to the sources that an earlier step of the job has made
	planner *putPlanner // while a job is planned
	links   linkTable
	health  healthCache
	root    *putDir
	trail   []*putDir            // the directories on the way to the last source
	own     map[posix.Inode]bool // the archive's own directories
}

// Put stores local files and trees in the directory dest, which it makes if need be. When it returns nil, all of them
// are durable. Calling it again skips what is stored and unchanged, and continues a large file where it stopped.
// A source that is a symbolic link is stored as one, unless its path ends in a slash.
// If ctx is cancelled, it commits what it has read, and returns ErrUnavailable.
func (a *Archive) Put(ctx context.Context, sources []string, dest string, opts PutOptions) (report.Summary, error) {
	dest, err := pathname.Clean(dest)
	if err != nil {
		return report.Summary{}, err
	}
	all, err := selection.NewSources(opts.Selection)
	if err != nil {
		return report.Summary{}, err
	}
	defer all.Close()
	sizer := newSizer(a.agent, opts.Meter)
	defer sizer.close()
	err = all.AddAll(sources, func(p string, _ bool) error {
		if err := all.Add(p, a.localName(p)); err != nil {
			return err
		}
		return ctx.Err()
	})
	if err == nil {
		err = all.Check()
	}
	if err != nil {
		return report.NewTally(report.Watch{}).Result(ctx, err)
	}
	return a.put(ctx, opts, func(ctx context.Context, p *putter) error {
		if !opts.AsName {
			if _, err := p.reach(ctx, dest, nil); err != nil {
				return err
			}
		}
		p.sieve = selection.NewSieve(all.Excluder().Excludes)
		if err := sizer.start(ctx, all); err != nil {
			return err
		}
		if all.Len() == 0 {
			p.tally.Warn("", errors.New("the list of files is empty"))
		}
		if a.step.planning() {
			return p.plan(ctx, func() error { return p.walkSources(ctx, all, dest) })
		}
		return p.walkSources(ctx, all, dest)
	})
}

// Mkdir makes directories and their parents. One that exists is no error.
func (a *Archive) Mkdir(ctx context.Context, paths ...string) error {
	_, err := a.put(ctx, PutOptions{}, func(ctx context.Context, p *putter) error {
		for _, path := range paths {
			clean, err := pathname.Clean(path)
			if err != nil {
				return err
			}
			dir, err := p.reach(ctx, clean, nil)
			if err == nil {
				err = p.addImplied(ctx, dir)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return err
}

// put is runPut for files that a caller will hear of. Of a job's steps, only the last acknowledges anything.
func (a *Archive) put(ctx context.Context, opts PutOptions, feed func(context.Context, *putter) error) (report.Summary, error) {
	silent := opts.DryRun || a.step != nil && !a.step.finishing()
	return summarized(ctx, a, silent, func() (report.Summary, error) { return a.runPut(ctx, opts, feed) })
}

// runPut runs the pipeline behind feed, which is its first stage.
func (a *Archive) runPut(ctx context.Context, opts PutOptions, feed func(context.Context, *putter) error) (report.Summary, error) {
	p := &putter{
		Archive: a, PutOptions: opts, tally: report.NewTally(a.counting(metrics.Put, opts.Watch, opts.DryRun)),
		hashing: a.config.SHA256, version: catalog.FirstVersion().With(a.step.tag()), links: newLinkTable(), writer: catalog.NewID(),
	}
	p.sieve = selection.NewSieve(selection.Excluder(nil).Excludes)
	p.health = healthCache{Archive: a, tally: p.tally}
	defer p.links.close()
	if opts.SHA256 != nil {
		p.hashing = *opts.SHA256
	}

	// Cancelling ctx stops the feeding at once, and the rest after a grace time. A failure of the rest stops all.
	draining, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	feeding, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		<-feeding.Done()
		select {
		case <-time.After(report.GraceTime):
			abort()
		case <-draining.Done():
		}
	}()
	p.startReaders(feeding)
	p.startCommitter(draining, func() { stop(); abort() })

	err := feed(feeding, p)
	if flushErr := p.flush(); err == nil {
		err = flushErr
	}
	p.stopReaders()
	failure := p.stopCommitter()
	if err = cmp.Or(failure, err); p.lease != nil {
		p.lease.Release(!p.unsure)
	}
	if err == nil && p.dropped.Load() {
		err = ctx.Err()
	}
	// A put that is no job makes the directories on the way only if something goes in them, and a job must count alike.
	if s := p.tally.Summary(); s.Files+s.Dirs+s.Skipped > 0 {
		p.tally.Add(report.Summary{Dirs: p.planned})
	}
	return p.tally.Result(ctx, err)
}

// locate is splitLocal for the source of a put. A slash after a symbolic link makes it stand for the directory that it leads to.
func locate(local *posix.Agent, source string) (dir, name string) {
	if dir, name = pathname.SplitLocal(source); name != "." && strings.HasSuffix(source, "/") {
		if st, err := local.Lstat(dir + name); err == nil && st.Type() == posix.TypeSymlink {
			return source, "."
		}
	}
	return dir, name
}

// localName returns the name under which a local path lands in a directory: none for the root.
func (a *Archive) localName(p string) string {
	if _, name := pathname.SplitLocal(p); name != "." {
		return name
	}
	_, name := path.Split(path.Clean("/" + a.agent.Absolute(p)))
	return name
}

// putDir is a directory of the archive that a put adds to.
type putDir struct {
	path string
	node *catalog.Node
	// id is zero if the directory is new, and so has nothing to look up.
	id catalog.ID
	// implied is the entry that makes a directory that is only on the way to others. It is added with the first of them.
	implied   *item
	allowance *allowance

	// entry has the attributes that it will have. open says that the user may write in it whatever those are, since it is the
	// user's own and is itself being stored.
	entry *catalog.Entry
	user  access.User
	open  bool
}

// mayPut says whether the user may store something in the directory, in place of old if that is not nil.
func (d *putDir) mayPut(old *catalog.Entry) error {
	if d.open {
		return nil
	}
	return d.user.MayReplace(d.entry, old)
}

func (d *putDir) lookup(ctx context.Context, c *catalog.Catalog, names ...string) ([]catalog.Found, error) {
	if d.id == (catalog.ID{}) {
		return make([]catalog.Found, len(names)), ctx.Err()
	}
	found, err := c.Lookup(ctx, d.id, names...)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", d.path, err)
	}
	return found, nil
}

// child returns the directory that it, an entry for one, stands for, and gives the entry that directory's id.
func (it *item) child() *putDir {
	dir := &putDir{path: pathname.Join(it.dir.path, it.entry.Name), entry: it.entry, user: it.dir.user, open: true}
	dir.allowance = it.dir.allowance.within(dir.path, it.found.Entry)
	if old := it.found.Entry; old != nil {
		it.entry.Dir, dir.id, dir.node = old.Dir, old.Dir, catalog.ExistingNode(old.Dir, pathname.Depth(dir.path))
		if it.implied || !dir.user.Owns(old) {
			dir.entry, dir.open = old, false
		}
	} else {
		it.entry.Dir = catalog.NewID()
		dir.node = catalog.NewNode(it.entry.Dir, pathname.Depth(dir.path))
	}
	it.self = dir.node
	return dir
}

// errNotDir marks a path that leads through something that is not a directory.
var errNotDir = errors.New("not a directory")

// reach returns the directory at a clean path, which need not exist yet. Any of its last directories that are new take
// the attributes of the local ones in originals.
func (p *putter) reach(ctx context.Context, clean string, originals []string) (*putDir, error) {
	if p.root == nil {
		top, err := p.top(ctx)
		if err != nil {
			return nil, err
		}
		if err := p.user.May(top, posix.Search); err != nil {
			return nil, fmt.Errorf("/: %w", err)
		}
		p.root = &putDir{path: "/", id: catalog.RootID, node: catalog.ExistingNode(catalog.RootID, 0), entry: top, user: p.user}
	}
	at := p.root
	for depth, name := range pathname.Names(clean) {
		if depth >= len(p.trail) || p.trail[depth].path != pathname.Join(at.path, name) {
			found, err := at.lookup(ctx, p.catalog, name)
			if err != nil {
				return nil, err
			}
			it := &item{dir: at, found: found[0], entry: p.user.NewEntry(at.entry, name, posix.TypeDir|0o777), implied: true}
			if old := it.found.Entry; old != nil && !old.IsDir() {
				return nil, fmt.Errorf("%s: %w, but a %s in the archive", pathname.Join(at.path, name), errNotDir, posix.TypeName(old.Mode))
			}
			if it.found.Entry == nil {
				err = at.mayPut(nil)
			} else {
				err = p.user.May(it.found.Entry, posix.Search)
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", pathname.Join(at.path, name), err)
			}
			if i := len(originals) - (pathname.Depth(clean) - depth); i >= 0 && it.found.Entry == nil {
				it.copyAttrs(p.agent, originals[i])
			}
			dir := it.child()
			if it.found.Entry == nil {
				dir.implied = it
			} else if p.step.stored(it.found.Entry) {
				p.planned++
			}
			p.trail = append(p.trail[:depth], dir)
		}
		at = p.trail[depth]
	}
	return at, nil
}

// addImplied makes sure that a directory from reach is on its way into the catalog.
func (p *putter) addImplied(ctx context.Context, dir *putDir) error {
	it := dir.implied
	if it == nil {
		return nil
	}
	dir.implied = nil
	return p.add(ctx, it)
}
