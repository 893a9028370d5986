// Package get recalls files from the archive to a local directory.
package get

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/recall"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/core/units"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/metrics"
	"nlda/stripe"
)

// Archive is what a get needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	Catalog() *catalog.Catalog
	Config() *config.Config
	Geometry() stripe.Geometry
	ArchiveID() string
	Tree() tree.View
	User() access.User
	Files() *posix.Agent
	Reader() recall.Reader
	Metrics() *metrics.Recorder
	Attempt() (command catalog.ID, number uint32)
	CheckMayWrite() error
}

const (
	// manyFiles is the number of files from which one sync of the file system is cheaper than a sync of each file.
	manyFiles = 32
	// maxPasses limits how often a file is tried, each time in another way.
	maxPasses = 4
)

// CheckDest returns an error for a destination that no get could use.
func CheckDest(dest string) error {
	if dest == "" {
		return fault.Errorf(fault.Invalid, "the destination is empty: the current directory is .")
	}
	return nil
}

// A get notes these flags for each file when it plans it. They are stored in the units of jobs, so their values must not change.
const (
	inNewDir tree.Flags = 1 << iota // the file's directory is new, so nothing can be in its way
	underACL                        // the file would inherit an ACL
	onRootFS                        // the file is on the same file system as the root
	knownToDiffer
	noLink // the file cannot be linked, so it gets a copy of its own
	isDest // the destination names the file itself, and the root is the directory above
)

// getter runs one get. It makes the directories while it plans the files (dirs.go), and recalls each file under a temporary name
// (file.go). It renames the files a batch at a time once they are durable (publish.go), and finally gives the directories their
// attributes. A journal lets a rerun trust what an unfinished run has done (journal.go).
type getter struct {
	archive Archive
	Options
	tally   *report.Tally
	root    *localfs.Root
	journal *journal

	dirs  *tree.Plan
	files *tree.Plan
	again *tree.Plan // the files to try in another pass; nil in the last pass
	// batchSync says that files on the root's file system need no sync of their own.
	batchSync bool
	rootStat  posix.Stat
	// planning runs the steps of the plan, and planErr is the first error that ends it.
	planning  *parallel.Queue
	planErr   error
	levels    []*localDir // the directories on the way to the file being planned
	lastDir   string
	siblings  siblingStack
	annexes   annexes
	firstName *fileTask // the first name of the file last started

	// role says which step of a job the get is. job and steps are nil if the get is not part of a job.
	role  units.Role
	job   Job
	steps *jobState
}

// Run recalls files and trees into the local directory dest, which it makes if necessary. A file appears under its name only when
// it is whole, authenticated and durable, and nothing is written outside dest. A local file with the same contents is left as it
// is. If ctx is cancelled, Run keeps what is done and returns fault.Unavailable. Calling it again continues from there.
//
// If dest's file system treats two names as the same, as some do with upper and lower case, one is recalled and the other fails.
func Run(ctx context.Context, a Archive, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, units.NoJob, nil, sources, dest, opts)
}

func runSources(ctx context.Context, a Archive, role units.Role, job Job, sources []string, dest string, opts Options) (report.Summary, error) {
	if err := CheckDest(dest); err != nil {
		return report.Summary{}, err
	}
	watch := opts.Watch
	if role.Reports() && !opts.DryRun {
		watch = report.CountFiles(a.Metrics(), metrics.Get, watch)
	}
	g := &getter{
		archive: a, Options: opts.resolved(a.Config().Get), role: role, job: job, tally: report.NewTally(watch), dirs: tree.NewPlan(), files: tree.NewPlan(),
	}
	defer g.dirs.Close()
	if role != units.NoJob {
		g.steps = newJobState()
		defer g.steps.close()
		if err := g.readJobState(ctx); err != nil {
			return g.tally.Result(ctx, err)
		}
	}
	defer func() {
		g.files.Close()
		g.root.Close()
	}()
	return g.tally.Result(ctx, g.run(ctx, sources, dest))
}

func (g *getter) run(ctx context.Context, named []string, dest string) error {
	all, err := g.archive.Tree().FindSources(ctx, g.tally, named, g.Selection)
	if err != nil {
		return err
	}
	defer all.Close()
	if g.role == units.Planning && !g.job.HasUnits() && g.isSmall(ctx, all) {
		return nil
	}
	g.siblings.room = namesInMemory
	g.planning = parallel.NewQueue(localfs.Workers, plannedAhead)
	err = g.archive.Tree().WalkSources(ctx, g.tally, all, func(f tree.Planned, top bool) error {
		if g.journal == nil { // dest is made only once there is something to put in it
			if err := g.openRoot(f, dest); errors.Is(err, fs.ErrPermission) {
				return fault.Errorf(fault.Denied, "%s: %w", dest, err)
			} else if err != nil {
				return fmt.Errorf("%s: %w", dest, err)
			}
		}
		g.warnOfGroup(f)
		return g.plan(ctx, f, top)
	})
	g.planning.Wait()
	err = cmp.Or(err, g.planErr)
	g.siblings.closeFrom(0)
	if g.journal == nil {
		return err
	}
	if g.role == units.Planning {
		planErr := g.planUnits(ctx)
		return cmp.Or(err, planErr)
	}
	if err == nil {
		err = g.checkStaged(ctx)
	}
	if err == nil {
		err = g.recallFiles(ctx)
	}
	g.journal.close(report.IsStop(err))
	if g.steps != nil && !report.IsStop(err) {
		if err := g.dropStaged(ctx); err != nil {
			return err
		}
	}
	if report.IsStop(err) || g.DryRun {
		return err
	}
	if err := g.archive.CheckMayWrite(); err != nil {
		return err
	}
	dirsErr := g.finishDirs(ctx)
	return cmp.Or(err, dirsErr)
}

// openRoot opens the local directory that the get works in. That is dest or, if dest names a single file, the directory above it.
func (g *getter) openRoot(first tree.Planned, dest string) (err error) {
	name := ""
	if first.Local == "" && !first.Entry.IsDir() {
		dest, name = pathname.SplitLocal(dest)
		if name == "." {
			return errors.New("it is a directory, which a file cannot replace")
		}
	}
	if !g.DryRun && dest != "" {
		if err := g.archive.Files().MkdirAllSync(dest); err != nil {
			return err
		}
	}
	g.root, err = localfs.OpenRoot(g.archive.Files(), dest, name)
	if g.DryRun && errors.Is(err, fs.ErrNotExist) {
		g.journal, g.levels = new(journal), rootLevel(inNewDir)
		g.root, err = localfs.OpenRoot(g.archive.Files(), "/", name) // a placeholder, which is never looked into
		if err == nil {
			g.root.Path = dest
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
		g.journal, g.levels = new(journal), rootLevel(0)
		return nil
	}
	if first.Local == "" && first.Entry.IsDir() && first.Path != "/" {
		makeWritable(g.root.Node(), g.rootStat)
	}
	if g.steps != nil {
		g.journal = g.jobJournal()
	} else {
		command, attempt := g.archive.Attempt()
		g.journal = openJournal(g.root.Dir, fmt.Sprintf("%s %q %q", g.archive.ArchiveID(), first.Path, name),
			g.resultOptions(), command, attempt)
	}
	flags, err := g.enter(g.root.Dir, "")
	g.levels = rootLevel(flags)
	return err
}

// recallFiles recalls the planned files, and then makes further passes for those that have to be tried another way.
func (g *getter) recallFiles(ctx context.Context) error {
	g.batchSync = !g.DryRun && g.files.Len() >= manyFiles && g.root.CanSyncFS()
	g.annexes.worthwhile = !g.DryRun && g.files.Len() > filesInPlace && g.root.HasCheapLinks()
	g.tally.Meter().PublishTotal(g.files.DataSize())
	if err := g.journal.check(ctx, g.files, g.Touch, g.find); err != nil {
		return err
	}
	for pass := 1; g.files.Len() > 0; pass++ {
		g.firstName, g.again = nil, nil
		if pass < maxPasses {
			g.again = tree.NewPlan()
		}
		r := recall.Pipeline[*fileTask]{
			Reader: g.archive.Reader(), Tally: g.tally, Root: g.root.Dir, FinishSmall: g.createSmall, Report: g.publish, Heal: !g.NoRepair,
		}
		err := r.Run(ctx, g.tasks)
		if g.again == nil {
			return err
		}
		g.files.Close()
		g.files = g.again
		if err != nil {
			return err
		}
		g.tally.Meter().AdjustTotal(g.files.DataSize())
		g.journal.nextPass()
	}
	return nil
}

// attrs returns the attributes to give a recalled file.
func (g *getter) attrs(f tree.Planned) posix.Attrs {
	e := f.Entry
	a := posix.Attrs{Mode: e.Mode, UID: e.UID, GID: e.GID, MTime: e.MTime.Time(), Touch: g.Touch, Xattrs: e.Xattrs, ClearACL: f.Flags&underACL != 0}
	a.KeepGroup, a.KeepPerms = isSet(g.NoGroup), isSet(g.NoPerms)
	if g.NoXattrs {
		return a.WithoutXattrs()
	}
	if len(e.Xattrs) > 0 && !g.LayoutXattrs {
		a.Xattrs = maps.Clone(e.Xattrs)
		maps.DeleteFunc(a.Xattrs, func(name string, _ []byte) bool { return posix.IsLayout(name) })
	}
	return a
}

// warnOfGroup warns if a file is to get another group than the one that the destination hands down, unless the caller has chosen that.
func (g *getter) warnOfGroup(f tree.Planned) {
	if dest := g.rootStat; g.NoGroup == nil && dest.Mode&access.SetGID != 0 && f.Entry.GID != dest.GID && g.archive.User().InGroup(f.Entry.GID) {
		g.tally.WarnOnce(fmt.Errorf("the destination hands down the group %d, but files get the group that they have in the archive: "+
			"--no-group --no-perms leaves group and permissions to the destination", dest.GID))
	}
}

// judge reports what a file has not been given of its attributes. If it returns an error, the file counts as failed even though its
// data is right.
func (g *getter) judge(r posix.Restored, a posix.Attrs, local string) error {
	g.warnOfUnsupported(r.Unsupported)
	if r.Warning != nil {
		g.tally.Warn(g.root.PathOf(local), r.Warning)
	}
	if errors.Is(r.Err, errors.ErrUnsupported) && len(a.Xattrs) > 0 {
		return fmt.Errorf("recalled, but %w (--no-xattrs does without)", r.Err)
	} else if r.Err != nil {
		return fmt.Errorf("recalled, but %w", r.Err)
	}
	return nil
}

func (g *getter) warnOfUnsupported(what string) {
	if what != "" {
		g.tally.WarnOnce(fmt.Errorf("the destination's file system cannot hold %s, so files are recalled without those", what))
	}
}
