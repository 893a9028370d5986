// Package put stores local files and streams in the archive. Each stage of its pipeline has a file, which putter lists.
package put

import (
	"cmp"
	"context"
	"errors"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/inventory"
	"nlda/internal/core/pack"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/tree"
	"nlda/internal/core/units"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/metrics"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Archive is what a put needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	Catalog() *catalog.Catalog
	Stripes() *stripeio.IO
	Config() *config.Config
	Geometry() stripe.Geometry
	Tree() tree.View
	User() access.User
	Files() *posix.Agent
	Packer() pack.Writer
	Pacer() *pace.Pacer
	Metrics() *metrics.Recorder
	LeaseTerm() time.Duration
	FirstVersion() catalog.Version
	Change(ctx context.Context, silent bool, do func() error) error
}

// Options changes how files are stored.
type Options struct {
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
	archive Archive
	Options
	step    jobStep
	tally   *report.Tally
	filter  *selection.Filter
	hashing bool
	version catalog.Version
	// writer is the lease that tells a collector to spare this put's stripes. It is claimed for the first.
	writer catalog.ID
	lease  *catalog.Writer

	packer
	committer
	dirsOfPlan int64    // directories on the way to the sources that an earlier step of the job has made
	planner    *planner // while a job is planned
	links      linkTable
	prober     *inventory.Prober
	root       *archiveDir
	trail      []*archiveDir        // the directories on the way to the last source
	own        map[posix.Inode]bool // the archive's own directories
}

// Run stores local files and trees in the directory dest, which it makes if need be. When it returns nil, all of them
// are durable. Calling it again skips what is stored and unchanged, and continues a large file where it stopped.
// A source that is a symbolic link is stored as one, unless its path ends in a slash.
// If ctx is cancelled, it commits what it has read, and returns ErrUnavailable.
func Run(ctx context.Context, a Archive, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, jobStep{}, sources, dest, opts)
}

func runSources(ctx context.Context, a Archive, step jobStep, sources []string, dest string, opts Options) (report.Summary, error) {
	dest, err := pathname.Clean(dest)
	if err != nil {
		return report.Summary{}, err
	}
	all, err := selection.NewSources(opts.Selection)
	if err != nil {
		return report.Summary{}, err
	}
	defer all.Close()
	sizer := newSizer(a.Files(), opts.Meter)
	defer sizer.close()
	err = all.AddAll(sources, func(p string, _ bool) error {
		if err := all.Add(p, LocalName(a.Files(), p)); err != nil {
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
	return runAsChange(ctx, a, step, opts, func(ctx context.Context, p *putter) error {
		if !opts.AsName {
			if _, err := p.reach(ctx, dest, nil); err != nil {
				return err
			}
		}
		p.filter = selection.NewFilter(all.Excluder().Excludes)
		if err := sizer.start(ctx, all); err != nil {
			return err
		}
		if all.Len() == 0 {
			p.tally.Warn("", errors.New("the list of files is empty"))
		}
		if step.role == units.Planning {
			return p.plan(ctx, func() error { return p.walkSources(ctx, all, dest) })
		}
		return p.walkSources(ctx, all, dest)
	})
}

// runAsChange is runPut as a change to the archive. Of a job's steps, only the last acknowledges anything.
func runAsChange(ctx context.Context, a Archive, step jobStep, opts Options, feed func(context.Context, *putter) error) (summary report.Summary, err error) {
	err = a.Change(ctx, opts.DryRun || !step.role.Reports(), func() (err error) {
		summary, err = runPipeline(ctx, a, step, opts, feed)
		return err
	})
	return summary, err
}

// runPipeline runs the pipeline behind feed, which is its first stage.
func runPipeline(ctx context.Context, a Archive, step jobStep, opts Options, feed func(context.Context, *putter) error) (report.Summary, error) {
	watch := opts.Watch
	if step.role.Reports() && !opts.DryRun {
		watch = report.CountFiles(a.Metrics(), metrics.Put, watch)
	}
	p := &putter{
		archive: a, Options: opts, step: step, tally: report.NewTally(watch),
		hashing: a.Config().SHA256, version: a.FirstVersion().With(step.tag), links: newLinkTable(), writer: catalog.NewID(),
	}
	p.filter = selection.NewFilter(selection.Excluder(nil).Excludes)
	p.prober = inventory.NewProber(a.Stripes(), p.tally)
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
		p.tally.Add(report.Summary{Dirs: p.dirsOfPlan})
	}
	return p.tally.Result(ctx, err)
}
