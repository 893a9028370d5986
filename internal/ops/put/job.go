package put

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/core/scan"
	"nlda/internal/core/units"
	"nlda/internal/host/posix"
)

// jobStep says which step of which job a put is. The zero value stands for a put that is not part of a job.
type jobStep struct {
	role units.Role
	// tag is part of the version of each entry that the job stores.
	tag   catalog.Tag
	queue units.Queue // set only while planning
	// unplanned says that the last step is also the first.
	unplanned bool
}

// stored reports whether some step of the same job has stored an entry.
func (s jobStep) stored(e *catalog.Entry) bool {
	return s.role != units.NoJob && e.Version.Tag() == s.tag
}

// Plan runs the first step of a job. It stores the directories, divides the files into units, and gives those to queue.
func Plan(ctx context.Context, a Archive, job catalog.JobID, queue units.Queue,
	sources []string, dest string, opts Options,
) (report.Summary, error) {
	return runSources(ctx, a, jobStep{role: units.Planning, tag: job.Tag(), queue: queue}, sources, dest, opts)
}

// Finish runs the last step of a job. It stores whatever the units have not stored, and counts their files in its summary too.
func Finish(ctx context.Context, a Archive, job catalog.JobID, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, jobStep{role: units.Finishing, tag: job.Tag()}, sources, dest, opts)
}

// planner gathers units while a put walks its sources and stores only the directories. It reports nothing, and it is safe for it to
// leave any file out, since the job's last step walks the sources again.
type planner struct {
	filling pendingUnit
	pending []pendingUnit
	// split holds the large hard-linked files that have already been divided into ranges under one of their names.
	split map[string]bool
}

// pendingUnit is a unit that cannot be published until what it depends on is committed. That is the directory of each of its groups
// or, for a range, the start of the file.
type pendingUnit struct {
	jobstore.Unit
	dirs         []*archiveDir
	head         *item
	files, names int
}

func (p *putter) plan(ctx context.Context, walk func() error) error {
	p.planner = &planner{split: map[string]bool{}}
	if err := walk(); err != nil {
		return err
	}
	// A job that fits in one unit is not worth sharing, so its files are left to the last step.
	if pl := p.planner; len(pl.pending) > 0 || p.step.queue.HasUnits() {
		pl.endUnit()
	}
	return p.publish(ctx)
}

func (pl *planner) endUnit() {
	if pl.filling.files > 0 {
		pl.pending, pl.filling = append(pl.pending, pl.filling), pendingUnit{}
	}
}

func (p *putter) planFile(ctx context.Context, it *item) error {
	pl := p.planner
	large := it.estimatedBytes() > units.SplitSize(p.archive.Geometry()) && !p.hashing
	if it.entry.Linked && (!large || pl.split[linkKey(it)]) {
		return nil
	} else if it.entry.Linked {
		pl.split[linkKey(it)] = true
	}
	if p.unchanged(it, it.found.Entry) || p.keeps(it) || it.stat.Growing || it.entry.Linked && p.isAlike(it) {
		return nil
	}
	if err := p.chargeQuota(ctx, it); report.IsRefusal(err) {
		return nil
	} else if err != nil {
		return err
	}
	if err := p.addImplied(ctx, it.dir); err != nil {
		return err
	}
	if large && !p.isAlike(it) {
		if err := p.planRanges(ctx, it); err != nil {
			return err
		}
	} else {
		pl.filling.add(it)
	}
	if u := pl.filling; u.Bytes >= units.FullSize(p.archive.Geometry()) || u.files >= units.MaxFiles || u.names >= units.MaxText {
		pl.endUnit()
	}
	if p.step.queue.Due(len(pl.pending)) {
		return p.publish(ctx)
	}
	return nil
}

func (u *pendingUnit) add(it *item) {
	if n := len(u.dirs); n == 0 || u.dirs[n-1] != it.dir || u.Groups[n-1].Local != it.local.Path {
		dir := *it.dir.entry
		dir.Dir = cmp.Or(it.dir.id, dir.Dir)
		if it.dir.open {
			dir.Mode |= 0o700
		}
		if dir.Mode &^= access.SetGID; it.dir.group != nil {
			dir.Mode |= access.SetGID
		}
		u.dirs, u.Groups = append(u.dirs, it.dir), append(u.Groups, jobstore.UnitGroup{Local: it.local.Path, Path: it.dir.path, Dir: &dir})
		u.names += len(it.local.Path) + len(it.dir.path) + catalog.RecoveryBound(&dir)
	}
	group := &u.Groups[len(u.Groups)-1]
	group.Names, group.As = append(group.Names, it.name), append(group.As, it.entry.Name)
	u.files, u.names, u.Bytes = u.files+1, u.names+len(it.name)+len(it.entry.Name), u.Bytes+it.estimatedBytes()
	u.Size += it.entry.Size
}

// planRanges divides a large file into units of one range each. It stores the start of the file itself, unless there is a
// checkpoint to continue from, and leaves the end of the file to the last step.
func (p *putter) planRanges(ctx context.Context, it *item) error {
	if !it.bringOnline() || it.load() != nil || it.writing || it.stat.Restless {
		return nil //nolint:nilerr // the last step meets the same error, and reports it
	}
	data := it.estimatedBytes()
	if it.stat.MayBeOffline() { // or else it is nearly all holes
		data = max(it.data.ReportedData(ctx), 1)
	}
	var head *item
	file, start := *it.entry, int64(units.EdgeSize)
	file.Xattrs = nil
	overhead := catalog.FooterSize + catalog.RecoveryBound(it.entry) + len(it.dir.path) + catalog.ExtentBound
	perStripe := int64(max(units.EdgeSize, p.archive.Geometry().Full().Capacity()-overhead))
	if old := it.found.Checkpoint; p.unchanged(it, old) {
		file.Version, start = old.Version, old.Progress.End
	} else {
		first := *it // the copy takes over the open file
		first.until, it.file, head = start, nil, &first
		if err := p.add(ctx, head); err != nil {
			return err
		}
		file.Version = p.version
	}
	// A range is a whole number of stripes, unless the file has holes. Then the ranges are stretched to hold about as much data.
	stretch := file.Size / data
	length, end := min(units.StripesInRange(data/perStripe)*perStripe, file.Size/stretch)*stretch, file.Size-units.EdgeSize
	for start < end {
		r := &jobstore.UnitRange{
			File:  jobstore.UnitFile{Path: it.dir.path, Local: it.path(), Entry: &file},
			Start: start, End: start + min(length, end-start),
		}
		p.planner.pending = append(p.planner.pending, pendingUnit{Unit: jobstore.Unit{Range: r, Bytes: (r.End - r.Start) / stretch}, head: head})
		start = r.End
		if len(p.planner.pending) >= units.MaxHeld {
			if err := p.publish(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// publish waits until everything in the pipeline is committed, and then makes the pending units available to the daemons.
func (p *putter) publish(ctx context.Context) error {
	err := p.flush()
	p.pending.Wait()
	if err := cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	var ready []*jobstore.Unit
	for _, u := range p.planner.pending {
		groups := u.Groups
		u.Groups = nil
		for i, group := range groups {
			if u.dirs[i].node.Is(group.Dir.Dir) {
				u.Groups = append(u.Groups, group)
			}
		}
		if len(u.Groups) > 0 || u.Range != nil && (u.head == nil || u.head.err == nil) {
			ready = append(ready, &u.Unit)
		}
	}
	p.planner.pending = nil
	return p.step.queue.Publish(ctx, ready)
}

// Unit runs one unit of a job. It stores the unit's files, or its range of a large file.
func Unit(ctx context.Context, a Archive, job catalog.JobID, u *jobstore.Unit, opts Options) (report.Summary, error) {
	return runAsChange(ctx, a, jobStep{role: units.InUnit, tag: job.Tag()}, opts, func(ctx context.Context, p *putter) error {
		if u.Range != nil {
			return p.putRange(ctx, u.Range)
		}
		// The planner has charged the quotas with the sizes that the files had then. Files that have since grown past that total
		// are left to the last step.
		room := quota.OfBytes("a unit", u.Size+1)
		allowances, err := p.unitAllowances(ctx, room, u)
		if err != nil {
			return err
		}
		w := p.newWalker()
		for i, group := range u.Groups {
			if !w.going(ctx) {
				break
			}
			id := group.Dir.Dir
			w.enterParent(scan.Place{Path: group.Local}, &archiveDir{
				path: group.Path, id: id, node: catalog.ExistingNode(id, pathname.Depth(group.Path)),
				entry: group.Dir, user: p.archive.User(), allowance: allowances[i], group: access.HandedDown(group.Dir),
			}, nil)
			w.addNames(ctx, group.Names, group.As, nil, time.Now())
			w.leave(ctx)
		}
		return w.finish(ctx)
	})
}

// unitAllowances returns the allowance of each of a unit's groups. Where the index has their totals, that includes the quotas above the
// group, since others may have filled those after the job was planned.
func (p *putter) unitAllowances(ctx context.Context, room *quota.Allowance, u *jobstore.Unit) ([]*quota.Allowance, error) {
	allowances := slices.Repeat([]*quota.Allowance{room}, len(u.Groups))
	if state, err := p.archive.Catalog().Index().State(ctx); err != nil || !state.Ready {
		return allowances, err
	}
	byPath, resolver := map[string]*quota.Allowance{"/": room}, p.archive.Tree().WithoutLimits().NewResolver()
	for i, group := range u.Groups {
		at := "/"
		for _, name := range pathname.Names(group.Path) {
			above := byPath[at]
			if at = pathname.Join(at, name); byPath[at] == nil {
				n, err := resolver.Resolve(ctx, at)
				if err != nil && !report.IsPathError(err) {
					return nil, err
				}
				byPath[at] = above.Within(at, n.Entry)
			}
		}
		allowances[i] = byPath[at]
	}
	return allowances, nil
}

func (p *putter) putRange(ctx context.Context, r *jobstore.UnitRange) error {
	want := r.File.Entry
	if part, err := p.archive.Catalog().Part(ctx, want, r.Start); err != nil || part != nil && part.Progress.End == r.End {
		return err
	}
	dir, name := pathname.SplitLocal(r.File.Local)
	local, err := scan.Open(p.archive.Files(), scan.Place{Path: dir, Named: true}, p.FollowLinks)
	if err != nil {
		return err
	}
	defer local.Release()
	it := &item{local: local, name: name, dir: &archiveDir{path: r.File.Path, user: p.archive.User()}, from: r.Start, next: r.Start, until: r.End}
	it.stat, err = local.Lstat(name)
	if err != nil {
		return err
	} else if it.stat.Type() != posix.TypeFile {
		return errChanged
	}
	it.describe(want.Name)
	if err := it.load(); err != nil {
		return err
	} else if !it.entry.SameSource(want) {
		it.release()
		return errors.New("it has changed since the job was planned")
	}
	it.entry.Version = want.Version
	return p.add(ctx, it)
}
