package fta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"

	"nlda/internal/base/fault"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/metrics"
)

const (
	// manyFiles is where one sync of the file system becomes cheaper than one for each file.
	manyFiles = 32
	// maxPasses bounds how often a file is put back to be tried another way.
	maxPasses = 4
)

var errNoDest = fault.Errorf(fault.Invalid, "the destination is empty: the current directory is .")

// GetOptions changes how files are recalled.
type GetOptions struct {
	selection.Selection
	report.Watch
	// DryRun reports what would be recalled, and changes nothing. It reads no data, so it takes a local file with
	// the right size and mtime to be identical.
	DryRun bool
	// Overwrite replaces local files that differ from the archived ones. Without it they are failures.
	Overwrite bool
	// Touch sets the mtime to now, as the atime always is.
	Touch bool
	// LayoutXattrs also restores the extended attributes that belong to a file system, such as lustre.*.
	LayoutXattrs bool
	// NoXattrs restores no extended attributes, and so no ACLs.
	NoXattrs bool
	// NoRepair leaves defective shards as they are. Otherwise those of a stripe that is mostly read are rewritten.
	NoRepair bool
}

// A get makes the directories while it plans the files (get_dirs.go), recalls each file under a temporary name
// (get_file.go), renames them a batch at a time once they are durable (get_publish.go), and last gives the directories
// their attributes. A journal lets a rerun trust what an unfinished run has done (get_journal.go).
type getter struct {
	*Archive
	GetOptions
	tally   *report.Tally
	root    *localRoot
	journal *journal

	dirs  *plan
	files *plan
	again *plan // files for another pass; nil in the last
	// batchSync says that files on the root's file system need no sync of their own.
	batchSync bool
	rootStat  posix.Stat
	dirFlags  []planFlags // for the files in each directory on the way to the one being planned
	lastDir   string
	siblings  siblingStack
	leader    *getTask // the first name of the file last started
	gang      *getGang // in a job
}

// Get recalls files and trees into the local directory dest, which it makes if need be. A file appears under its name
// only when it is whole, authenticated and durable, and nothing is written outside dest. A local file with the same
// contents is left as it is. If ctx is cancelled, Get keeps what is done and returns ErrUnavailable; calling it again
// goes on from there.
//
// If dest's file system takes two of the names for one, as some do with upper and lower case, one is recalled and the other fails.
func (a *Archive) Get(ctx context.Context, sources []string, dest string, opts GetOptions) (report.Summary, error) {
	if dest == "" {
		return report.Summary{}, errNoDest
	}
	g := &getter{Archive: a, GetOptions: opts, tally: report.NewTally(a.counting(metrics.Get, opts.Watch, opts.DryRun)), dirs: newPlan(), files: newPlan()}
	defer g.dirs.close()
	if a.step != nil {
		g.gang = newGetGang()
		defer g.gang.close()
		if err := g.takeStock(ctx); err != nil {
			return g.tally.Result(ctx, err)
		}
	}
	defer func() {
		g.files.close()
		g.root.close()
	}()
	return g.tally.Result(ctx, g.run(ctx, sources, dest))
}

func (g *getter) run(ctx context.Context, named []string, dest string) error {
	all, err := g.findSources(ctx, g.tally, named, g.Selection)
	if err != nil {
		return err
	}
	defer all.Close()
	g.siblings.room = namesInMemory
	err = g.walkSources(ctx, g.tally, all, func(f planned, top bool) error {
		if g.journal == nil { // dest is made only once there is something to put in it
			if err := g.openRoot(f, dest); errors.Is(err, fs.ErrPermission) {
				return fault.Errorf(fault.Denied, "%s: %w", dest, err)
			} else if err != nil {
				return fmt.Errorf("%s: %w", dest, err)
			}
		}
		return g.plan(ctx, f, top)
	})
	g.siblings.closeFrom(0)
	if g.journal == nil {
		return err
	}
	if g.step.planning() {
		return cmp.Or(err, g.planUnits(ctx))
	}
	if err == nil {
		err = g.checkStaged(ctx)
	}
	if err == nil {
		err = g.recallFiles(ctx)
	}
	g.journal.close(report.IsStop(err))
	if g.gang != nil && !report.IsStop(err) {
		if err := g.dropStaged(ctx); err != nil {
			return err
		}
	}
	if report.IsStop(err) || g.DryRun {
		return err
	}
	if err := g.fenced(); err != nil {
		return err
	}
	return cmp.Or(err, g.finishDirs(ctx))
}

// openRoot opens the directory that the first source lands in, or is.
func (g *getter) openRoot(first planned, dest string) (err error) {
	name := ""
	if first.local == "" && !first.entry.IsDir() {
		if dest, name = pathname.SplitLocal(dest); name == "." {
			return errors.New("it is a directory, which a file cannot replace")
		}
	}
	if !g.DryRun && dest != "" {
		if err := g.agent.MkdirAllSync(dest); err != nil {
			return err
		}
	}
	g.root, err = g.openLocalRoot(dest, name)
	if g.DryRun && errors.Is(err, fs.ErrNotExist) {
		g.journal, g.dirFlags = new(journal), []planFlags{inNewDir}
		g.root, err = g.openLocalRoot("/", name) // never looked into
		if err == nil {
			g.root.path = dest
		}
		return err
	}
	if err == nil {
		g.rootStat, err = g.root.Stat()
	}
	if err != nil {
		return err
	}
	if g.DryRun {
		g.journal, g.dirFlags = new(journal), []planFlags{0}
		return nil
	}
	if first.local == "" && first.entry.IsDir() && first.path != "/" {
		makeWritable(g.root.Node(), g.rootStat)
	}
	if g.gang != nil {
		g.journal = g.jobJournal()
	} else {
		g.journal = openJournal(g.root.Dir, fmt.Sprintf("%s %q %q", g.stripes.Ring.Archive(), first.path, name),
			fmt.Sprint(g.Overwrite, g.Touch, g.LayoutXattrs, g.NoXattrs), g.attempt)
	}
	flags, err := g.enter(g.root.Dir, "", 0)
	g.dirFlags = []planFlags{flags}
	return err
}

// recallFiles works through the plan, and then through the files that need another way.
func (g *getter) recallFiles(ctx context.Context) error {
	g.batchSync = !g.DryRun && g.files.count >= manyFiles && g.root.CanSyncFS()
	g.tally.Meter().PublishTotal(g.files.bytes)
	if err := g.journal.check(ctx, g.files, g.Touch); err != nil {
		return err
	}
	for pass := 1; g.files.count > 0; pass++ {
		if g.leader, g.again = nil, nil; pass < maxPasses {
			g.again = newPlan()
		}
		r := recall[*getTask]{Archive: g.Archive, tally: g.tally, root: g.root.Dir, report: g.publish, heal: !g.NoRepair}
		err := r.run(ctx, tasksOf(g.files, g.start))
		if g.again == nil {
			return err
		}
		g.files.close()
		if g.files = g.again; err != nil {
			return err
		}
		g.tally.Meter().AdjustTotal(g.files.bytes)
		g.journal.nextPass()
	}
	return nil
}

// attrs returns the attributes to give a recalled file.
func (g *getter) attrs(f planned) posix.Attrs {
	e := f.entry
	a := posix.Attrs{Mode: e.Mode, UID: e.UID, GID: e.GID, MTime: e.MTime.Time(), Touch: g.Touch, Xattrs: e.Xattrs, ClearACL: f.flags&underACL != 0}
	if g.NoXattrs {
		return a.WithoutXattrs()
	}
	if len(e.Xattrs) > 0 && !g.LayoutXattrs {
		a.Xattrs = maps.Clone(e.Xattrs)
		maps.DeleteFunc(a.Xattrs, func(name string, _ []byte) bool { return posix.IsLayout(name) })
	}
	return a
}

// restore gives a file its attributes. The error that it returns is a failure, though the file's data is right.
func (g *getter) restore(n posix.Node, a posix.Attrs, local string) error {
	warning, err := n.Restore(a)
	if warning != nil {
		g.tally.Warn(g.root.pathOf(local), warning)
	}
	if errors.Is(err, errors.ErrUnsupported) && len(a.Xattrs) > 0 {
		return fmt.Errorf("recalled, but %w (--no-xattrs does without)", err)
	} else if err != nil {
		return fmt.Errorf("recalled, but %w", err)
	}
	return nil
}
