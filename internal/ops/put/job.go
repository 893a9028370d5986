package put

import (
	"cmp"
	"context"
	"errors"

	"nlda/internal/catalog"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/pathname"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/core/units"
	"nlda/internal/host/posix"
)

// jobStep says which step of which job a put is. The zero value is a put that is no job.
type jobStep struct {
	role units.Role
	// tag is in the version of each entry that the job stores.
	tag   catalog.Tag
	queue units.Queue // while planning
}

// stored reports whether some step of the same job has stored an entry.
func (s jobStep) stored(e *catalog.Entry) bool {
	return s.role != units.NoJob && e.Version.Tag() == s.tag
}

// Plan is the first step of a job. It stores the directories, and gives the files to a queue in units.
func Plan(ctx context.Context, a Archive, job catalog.JobID, queue units.Queue, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, jobStep{units.Planning, job.Tag(), queue}, sources, dest, opts)
}

// Finish is the last step of a job. It stores what the units have left, and counts their files as its own.
func Finish(ctx context.Context, a Archive, job catalog.JobID, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, jobStep{role: units.Finishing, tag: job.Tag()}, sources, dest, opts)
}

// planner gathers units while a put walks its sources and stores only the directories. It reports nothing and may leave
// out what it likes: the put that finishes the job walks them again.
type planner struct {
	filling draft
	drafts  []draft
	// split has the hard-linked files that have been shared out under one of their names.
	split map[string]bool
}

// draft is a unit that waits for what it depends on to be committed: the directory of each group, or the start of its file.
type draft struct {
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
	if pl := p.planner; len(pl.drafts) > 0 || p.step.queue.HasUnits() { // or else it is not worth sharing
		pl.cut()
	}
	return p.publish(ctx)
}

func (pl *planner) cut() {
	if pl.filling.files > 0 {
		pl.drafts, pl.filling = append(pl.drafts, pl.filling), draft{}
	}
}

func (p *putter) planFile(ctx context.Context, it *item) error {
	pl := p.planner
	large := it.weight() > units.SplitSize(p.archive.Geometry()) && !p.hashing
	if it.entry.Linked && (!large || pl.split[linkKey(it)]) {
		return nil
	} else if it.entry.Linked {
		pl.split[linkKey(it)] = true
	}
	if p.unchanged(it, it.found.Entry) {
		return nil
	}
	if err := p.admit(ctx, it); report.IsRefusal(err) {
		return nil
	} else if err != nil {
		return err
	}
	if err := p.addImplied(ctx, it.dir); err != nil {
		return err
	}
	if large {
		if err := p.planRanges(ctx, it); err != nil {
			return err
		}
	} else {
		pl.filling.add(it)
	}
	if d := pl.filling; d.Bytes >= units.FullSize(p.archive.Geometry()) || d.files >= units.MaxFiles || d.names >= units.MaxText {
		pl.cut()
	}
	if p.step.queue.Due(len(pl.drafts)) {
		return p.publish(ctx)
	}
	return nil
}

func (d *draft) add(it *item) {
	if n := len(d.dirs); n == 0 || d.dirs[n-1] != it.dir || d.Groups[n-1].Local != it.local.path {
		dir := *it.dir.entry
		if dir.Dir = cmp.Or(it.dir.id, dir.Dir); it.dir.open {
			dir.Mode |= 0o700
		}
		d.dirs, d.Groups = append(d.dirs, it.dir), append(d.Groups, jobstore.UnitGroup{Local: it.local.path, Path: it.dir.path, Dir: &dir})
		d.names += len(it.local.path) + len(it.dir.path) + catalog.RecoveryBound(&dir)
	}
	group := &d.Groups[len(d.Groups)-1]
	group.Names, group.As = append(group.Names, it.name), append(group.As, it.entry.Name)
	d.files, d.names, d.Bytes = d.files+1, d.names+len(it.name)+len(it.entry.Name), d.Bytes+it.weight()
	d.Size += it.entry.Size
}

// planRanges stores the start of a file, unless there is a checkpoint to go on from, and drafts the rest but for its end.
func (p *putter) planRanges(ctx context.Context, it *item) error {
	if it.load() != nil || it.writing {
		return nil //nolint:nilerr // the last step meets it too
	}
	var head *item
	file, start := *it.entry, int64(units.EdgeSize)
	file.Xattrs = nil
	perStripe := int64(max(units.EdgeSize, p.archive.Geometry().Full().Capacity()-catalog.FooterSize-catalog.RecoveryBound(it.entry)-len(it.dir.path)-catalog.ExtentBound))
	if old := it.found.Checkpoint; p.unchanged(it, old) {
		file.Version, start = old.Version, old.Progress.End
	} else {
		first := *it // which takes the open file with it
		first.until, it.file, head = start, nil, &first
		if err := p.add(ctx, head); err != nil {
			return err
		}
		file.Version = p.version
	}
	// Whole stripes, unless the file has holes. Those stretch the ranges, so that each has about as much data.
	stretch := file.Size / it.weight()
	length, end := min(units.StripesInRange(it.weight()/perStripe)*perStripe, file.Size/stretch)*stretch, file.Size-units.EdgeSize
	for start < end {
		r := &jobstore.UnitRange{File: jobstore.UnitFile{Path: it.dir.path, Local: it.path(), Entry: &file}, Start: start, End: start + min(length, end-start)}
		p.planner.drafts = append(p.planner.drafts, draft{Unit: jobstore.Unit{Range: r, Bytes: (r.End - r.Start) / stretch}, head: head})
		if start = r.End; len(p.planner.drafts) >= units.MaxHeld {
			if err := p.publish(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// publish commits all that is on its way, and then lets the movers have the drafts.
func (p *putter) publish(ctx context.Context) error {
	err := p.flush()
	if p.pending.Wait(); cmp.Or(err, ctx.Err()) != nil {
		return cmp.Or(err, ctx.Err())
	}
	var ready []*jobstore.Unit
	for _, d := range p.planner.drafts {
		groups := d.Groups
		d.Groups = nil
		for i, group := range groups {
			if d.dirs[i].node.Is(group.Dir.Dir) {
				d.Groups = append(d.Groups, group)
			}
		}
		if len(d.Groups) > 0 || d.Range != nil && (d.head == nil || d.head.err == nil) {
			ready = append(ready, &d.Unit)
		}
	}
	p.planner.drafts = nil
	return p.step.queue.Publish(ctx, ready)
}

// Unit stores a unit's files, or its range.
func Unit(ctx context.Context, a Archive, job catalog.JobID, u *jobstore.Unit, opts Options) (report.Summary, error) {
	return runAsChange(ctx, a, jobStep{role: units.InUnit, tag: job.Tag()}, opts, func(ctx context.Context, p *putter) error {
		if u.Range != nil {
			return p.putRange(ctx, u.Range)
		}
		// The planner has charged the quotas with the files as they were. Any that have grown are left to the last step.
		room := quota.OfBytes("a unit", u.Size+1)
		for _, group := range u.Groups {
			local, err := openParent(p.archive.Files(), group.Local)
			if err != nil {
				p.tally.Fail(group.Local, err)
				continue
			}
			local.named = false
			id := group.Dir.Dir
			dir := &archiveDir{path: group.Path, id: id, node: catalog.ExistingNode(id, pathname.Depth(group.Path)), entry: group.Dir, user: p.archive.User(), allowance: room}
			err = p.walkNames(ctx, local, dir, group.Names, group.As)
			if local.Release(); err != nil {
				return err
			}
		}
		return nil
	})
}

func (p *putter) putRange(ctx context.Context, r *jobstore.UnitRange) error {
	want := r.File.Entry
	if part, err := p.archive.Catalog().Part(ctx, want, r.Start); err != nil || part != nil && part.Progress.End == r.End {
		return err
	}
	dir, name := pathname.SplitLocal(r.File.Local)
	local, err := openParent(p.archive.Files(), dir)
	if err != nil {
		return err
	}
	defer local.Release()
	it := &item{local: local, name: name, dir: &archiveDir{path: r.File.Path, user: p.archive.User()}, from: r.Start, next: r.Start, until: r.End}
	if it.stat, err = local.Lstat(name); err != nil {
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
