// Package put stores local files and streams in the archive. A put is a pipeline, whose stages the comment on putter describes.
package put

import (
	"cmp"
	"context"
	"errors"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/inventory"
	"nlda/internal/core/pack"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/scan"
	"nlda/internal/core/selection"
	"nlda/internal/core/units"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/ops/cleanup"
	"nlda/internal/stripes/metrics"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Archive is what a put needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	cleanup.Archive
	Stripes() *stripeio.IO
	Config() *config.Config
	Geometry() stripe.Geometry
	User() access.User
	Files() *posix.Agent
	Packer() pack.Writer
	Pacer() *pace.Pacer
	Metrics() *metrics.Recorder
	LeaseTerm() time.Duration
	FirstVersion() catalog.Version
	Change(ctx context.Context, skipAck bool, do func() error) error
}

// Options changes how a put stores files.
type Options struct {
	selection.Selection
	report.Watch
	// DryRun reports what would be stored, and changes nothing.
	DryRun bool
	// SHA256 says whether to store each file's SHA-256. If nil, the config decides.
	SHA256 *bool
	// Force stores even the files that have not changed.
	Force bool
	// Update keeps an archived file whose mtime is later than the local one's. IgnoreExisting keeps any archived file.
	Update, IgnoreExisting bool
	// OneFileSystem stores a directory on another file system than its source's without what is in it.
	OneFileSystem bool
	// FollowLinks stores what each symbolic link leads to, in place of the link.
	FollowLinks bool
	// RemoveSourceFiles removes each local file once it has been read back from the archive and is still unchanged, and then the
	// stored directories that are empty. It cannot go with FollowLinks.
	RemoveSourceFiles bool
	// Logs has the absolute local paths that the caller appends its messages to. If one lies in a source, it is stored as far as it has
	// been written, and is never removed.
	Logs []string
}

// CheckOptions returns an error for options that cannot go together.
func CheckOptions(o Options) error {
	if o.RemoveSourceFiles && o.FollowLinks {
		return fault.Errorf(fault.Invalid, "--remove-source-files cannot go with -L, since links may lead to files that others use")
	}
	return nil
}

// putter runs one put, as a pipeline. Each stage has its own file, and the first its own package:
//
//	scan     list directories and stat their files, as far ahead as it can, which also gives the meter its total
//	walk     look the names up in the catalog, skip what is unchanged, and load the rest: open each file, or read it if it is small
//	pack     give each file its place in a batch, which shares one stripe, and have readers fill the stripe's stream
//	commit   seal, code and write the batches' stripes in parallel, and then commit their entries in order
type putter struct {
	archive Archive
	Options
	step    jobStep
	tally   *report.Tally
	hashing bool
	version catalog.Version
	// position, unless it is zero, is the position of all the stripes. Otherwise each gets the one at which it is written.
	position catalog.Position
	// writer is the id of the lease that tells gc to spare this put's stripes. The lease is taken before the first stripe is
	// written.
	writer catalog.ID
	lease  *catalog.Writer

	stripes pack.Writer
	packer
	committer
	dirsOfPlan int64    // counts the directories on the way to the sources that an earlier step of the job made
	planner    *planner // set only while a job is being planned
	links      linkTable
	alike      alikeFiles
	notices    notices
	prober     *inventory.Prober
	root       *archiveDir
	lastPath   []*archiveDir // the directories on the way to the last source
}

// Run stores local files and trees in the directory dest, which it makes if necessary. When it returns nil, all of them are
// durable. Calling it again skips what is stored and unchanged, and continues a large file where it stopped. A source that is a
// symbolic link is stored as a link, unless its path ends in a slash. If ctx is cancelled, Run commits what it has read, and
// returns fault.Unavailable.
func Run(ctx context.Context, a Archive, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, jobStep{}, sources, dest, opts)
}

func runSources(ctx context.Context, a Archive, step jobStep, sources []string, dest string, opts Options) (report.Summary, error) {
	dest, err := pathname.Clean(dest)
	if err = cmp.Or(err, CheckOptions(opts)); err != nil {
		return report.Summary{}, err
	}
	all, err := selection.NewSources(opts.Selection)
	if err != nil {
		return report.Summary{}, err
	}
	defer all.Close()
	err = all.AddAll(sources, func(p string, _ bool) error {
		if err := all.Add(p, scan.LocalName(a.Files(), p)); err != nil {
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
	settings := scan.Settings{
		Files: a.Files(), Config: a.Config(), Sources: all, Dest: dest, OneFileSystem: opts.OneFileSystem, FollowLinks: opts.FollowLinks, Logs: opts.Logs,
		Removing: opts.RemoveSourceFiles,
	}
	store := func(watch report.Watch, settings scan.Settings) (report.Summary, error) {
		opts.Watch = watch
		return runAsChange(ctx, a, step, opts, func(ctx context.Context, p *putter) error { return p.putSources(ctx, settings) })
	}
	if !opts.RemoveSourceFiles || opts.DryRun || step.role == units.Planning {
		return store(opts.Watch, settings)
	}
	return cleanup.After(ctx, a, opts.Watch, settings, store)
}

// putSources is the feeder of a put of local files.
func (p *putter) putSources(ctx context.Context, settings scan.Settings) error {
	if !p.AsName {
		if _, err := p.reach(ctx, settings.Dest, nil); err != nil {
			return err
		}
	}
	if settings.Sources.Len() == 0 {
		p.tally.Warn("", errors.New("the list of files is empty"))
	}
	if p.step.role == units.Planning {
		return p.plan(ctx, func() error { return p.walkSources(ctx, settings) })
	}
	return p.walkSources(ctx, settings)
}

// feeder is the first stage of a put. It adds items to the pipeline.
type feeder func(context.Context, *putter) error

// runAsChange calls runPipeline within Archive.Change. Of a job's steps, only the last acknowledges the change.
func runAsChange(ctx context.Context, a Archive, step jobStep, opts Options, feed feeder) (summary report.Summary, err error) {
	err = a.Change(ctx, opts.DryRun || !step.role.Reports(), func() (err error) {
		if !opts.DryRun {
			if err := finishMove(ctx, a.Catalog()); err != nil {
				return err
			}
		}
		summary, err = runPipeline(ctx, a, step, opts, feed)
		return err
	})
	return summary, err
}

// finishMove finishes a move that a failed or killed mv has left half done. Any process may finish that move, days later, and it
// would then push a file that has been stored at its destination meanwhile into the trash.
func finishMove(ctx context.Context, c *catalog.Catalog) error {
	_, err := c.FinishMove(ctx)
	if errors.Is(err, fault.Lost) { // no process can finish a move whose record is damaged
		return nil
	}
	return report.ExplainStop(ctx, err)
}

// runPipeline runs the pipeline, with feed as its first stage.
func runPipeline(ctx context.Context, a Archive, step jobStep, opts Options, feed feeder) (report.Summary, error) {
	watch := opts.Watch
	if step.role.Reports() && !opts.DryRun {
		watch = report.CountFiles(a.Metrics(), metrics.Put, watch)
	}
	p := &putter{
		archive: a, Options: opts, step: step, tally: report.NewTally(watch),
		hashing: a.Config().SHA256, version: a.FirstVersion().With(step.tag), links: newLinkTable(), writer: catalog.NewID(),
	}
	p.stripes = a.Packer()
	p.stripes.Memory.BeforeWait = func() error { return p.finishAhead(0) }
	p.prober = inventory.NewProber(a.Stripes(), p.tally)
	defer p.links.close()
	if opts.SHA256 != nil {
		p.hashing = *opts.SHA256
	}

	// Cancelling ctx stops the first stage at once, and the later stages after a grace time. A failure in a later stage stops them
	// all.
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
	err = cmp.Or(failure, err)
	if p.lease != nil {
		p.lease.Release(!p.commitInDoubt)
	}
	if err == nil && p.dropped.Load() {
		err = ctx.Err()
	}
	p.notices.summarise(p.tally)
	// An ordinary put makes the directories on the way to its sources only if something goes in them. A job counts them by the same
	// rule.
	if s := p.tally.Summary(); s.Files+s.Dirs+s.Skipped > 0 {
		p.tally.Add(report.Summary{Dirs: p.dirsOfPlan})
	}
	return p.tally.Result(ctx, err)
}
