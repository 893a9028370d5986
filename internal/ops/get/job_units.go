package get

import (
	"cmp"
	"context"

	"nlda/internal/catalog"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/recall"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/tree"
	"nlda/internal/core/units"
	"nlda/internal/host/posix"
	"nlda/stripe"
)

func plannedOf(f jobstore.UnitFile) tree.Planned {
	return tree.Planned{Node: tree.Node{Path: f.Path, Entry: f.Entry}, Local: f.Local, Flags: tree.Flags(f.Flags)}
}

func forUnit(f tree.Planned) jobstore.UnitFile {
	return jobstore.UnitFile{Path: f.Path, Local: f.Local, Entry: f.Entry, Flags: uint8(f.Flags)}
}

// planner divides the plan of a get into units. It leaves small hard-linked files to the last step, which sees all their names.
type planner struct {
	*getter
	units   []*jobstore.Unit
	filling jobstore.Unit
	text    int
	stripe  stripe.ID // the origin stripe of the last file added
}

// isSmall reports whether a job is not worth sharing. Its plan then leaves even the directories to the last step, which need not look
// for files in a directory that it has made itself.
func (g *getter) isSmall(ctx context.Context, all *selection.Sources) bool {
	gauge := units.NewGauge(g.archive.Geometry())
	return g.archive.Tree().WalkSources(ctx, report.NewTally(report.Watch{}), all, func(f tree.Planned, _ bool) error {
		return gauge.Add(1, f.Entry.Size-f.Entry.Holes)
	}) == nil
}

func (g *getter) planUnits(ctx context.Context) error {
	p := &planner{getter: g}
	for made := g.steps.receipts; len(made) > 0; made = made[min(len(made), units.MaxFiles):] {
		p.units = append(p.units, &jobstore.Unit{Done: true, Receipts: made[:min(len(made), units.MaxFiles)]})
	}
	if err := p.publish(context.WithoutCancel(ctx)); err != nil {
		return err
	}
	var last catalog.Version
	for f, err := range g.files.All() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		large, again := f.Entry.Size-f.Entry.Holes > units.SplitSize(g.archive.Geometry()), f.Entry.Version == last
		last = f.Entry.Version
		if f.Entry.Linked && (again || !large) {
			continue
		}
		if err := p.add(ctx, f, large); err != nil {
			return err
		}
		if g.job.Due(len(p.units)) {
			if err := p.publish(ctx); err != nil {
				return err
			}
		}
	}
	// A job that fits in one unit is not worth sharing, so its files are left to the last step.
	if len(p.units) > 0 || g.job.HasUnits() {
		p.endUnit()
	}
	return p.publish(ctx)
}

func (p *planner) publish(ctx context.Context) error {
	ready := p.units
	p.units = nil
	return p.job.Publish(ctx, ready)
}

func (p *planner) endUnit() {
	if u := p.filling; len(u.Files) > 0 {
		p.units, p.filling, p.text = append(p.units, &u), jobstore.Unit{}, 0
	}
}

func (p *planner) add(ctx context.Context, f tree.Planned, large bool) error {
	// Other files are not looked at here, since their units do that.
	if large || p.job.Resumed() {
		switch t := p.start(f, &p.find([]tree.Planned{f})[0]); {
		case t.Err != nil || t.receipt != nil || t.action == actKeep:
			return nil //nolint:nilerr // the last step meets the same error, and reports it
		case large && t.action == actCreate:
			return p.addRanges(ctx, t)
		}
	}
	// Where possible, a unit ends at the end of a stripe, so that the stripe is read only once.
	if u := p.filling; u.Bytes >= units.FullSize(p.archive.Geometry()) && f.Entry.Origin != p.stripe ||
		len(u.Files) >= units.MaxFiles || p.text >= units.MaxText {
		p.endUnit()
	}
	p.filling.Files, p.filling.Bytes = append(p.filling.Files, forUnit(f)), p.filling.Bytes+f.Entry.Size-f.Entry.Holes
	p.text, p.stripe = p.text+len(f.Path)+len(f.Local)+len(f.Entry.Marshal()), f.Entry.Origin
	return nil
}

// addRanges creates the staged file for a large file, unless an earlier plan has done so, and makes units of the pieces that it
// lacks.
func (p *planner) addRanges(ctx context.Context, t *fileTask) error {
	s := p.steps.stagedFor(t.Planned)
	if s.Temp == "" {
		s.Temp = t.temp
		err := t.open(p.root.Cursor)
		if t.file != nil {
			closeErr := t.file.Close()
			err = cmp.Or(err, closeErr)
		}
		if err != nil {
			t.discard(p.root.Cursor)
			return nil // the last step meets the same error, and reports it
		}
	}
	file, e := forUnit(t.Planned), *t.Entry
	e.Xattrs, file.Entry = nil, &e
	u, pieces := &jobstore.Unit{Range: &jobstore.UnitRange{File: file, Start: s.End, Temp: s.Temp}}, int64(0)
	for piece, err := range p.archive.Catalog().Pieces(ctx, &e, s.End) {
		if err != nil || piece.End <= s.End {
			break
		}
		u.Range.End, u.Bytes = piece.End, u.Bytes+int64(piece.Slice(u.Range.Start, piece.End).Length())
		pieces++
		if pieces < units.StripesInRange(e.Pieces) && piece.End < e.Size {
			continue
		}
		p.units, pieces = append(p.units, u), 0
		u = &jobstore.Unit{Range: &jobstore.UnitRange{File: file, Start: piece.End, Temp: s.Temp}}
		if len(p.units) >= units.MaxHeld {
			if err := p.publish(ctx); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// inJobRoot runs one unit of a planned get, in the destination directory that the plan has made.
func inJobRoot(ctx context.Context, a Archive, job Job, dest string, first jobstore.UnitFile, opts Options,
	run func(*getter) error,
) (report.Summary, error) {
	g := &getter{
		archive: a, Options: opts.resolved(a.Config().Get), role: units.InUnit, job: job, tally: report.NewTally(opts.Watch),
		files: tree.NewPlan(), steps: newJobState(),
	}
	defer g.steps.close()
	defer func() { g.files.Close() }()
	if first.Flags&uint8(isDest) != 0 {
		dest, _ = pathname.SplitLocal(dest)
	}
	var err error
	g.root, err = localfs.OpenRoot(a.Files(), dest, "")
	if err == nil {
		defer g.root.Close()
		g.journal = g.jobJournal()
		err = run(g)
	}
	return g.tally.Result(ctx, err)
}

// Unit runs one unit of a job. It recalls the unit's files and stores their receipts in u, or recalls its range of a large file.
func Unit(ctx context.Context, a Archive, job Job, u *jobstore.Unit, dest string, opts Options) (report.Summary, error) {
	if u.Range != nil {
		return inJobRoot(ctx, a, job, dest, u.Range.File, opts, func(g *getter) error { return g.recallRange(ctx, u.Range) })
	}
	return inJobRoot(ctx, a, job, dest, u.Files[0], opts, func(g *getter) error {
		defer func() { u.Receipts = g.steps.receipts }()
		// If the unit has been run before, some of its files exist although their directories were new. A file that is overlooked here
		// is found when its name turns out to be taken.
		var stale tree.Flags
		if g.root.FindAll([]string{u.Files[0].Local})[0].Err == nil {
			stale = inNewDir
		}
		for _, f := range u.Files {
			planned := plannedOf(f)
			planned.Flags &^= stale
			if err := g.files.Add(planned); err != nil {
				return err
			}
		}
		return g.recallFiles(ctx)
	})
}

// rangeTask writes a range of a staged file.
type rangeTask struct {
	recall.File
	file    posix.File
	written int64
}

func (g *getter) recallRange(ctx context.Context, r *jobstore.UnitRange) error {
	dir, err := g.root.Cursor.Dir(pathname.Parent(r.File.Local))
	if err != nil {
		return err
	}
	t := &rangeTask{File: recall.File{Planned: plannedOf(r.File), From: r.Start, To: r.End}}
	t.file, err = openStaged(dir, r.Temp, t.Entry)
	if err != nil {
		return err
	}
	// The write check comes after the open. If the claim still stands, any daemon that takes it over later will know that the file
	// may be open here.
	if err = g.archive.CheckMayWrite(); err == nil {
		reader := recall.Pipeline[*rangeTask]{
			Reader: g.archive.Reader(), Tally: g.tally, Heal: !g.NoRepair,
			Report: func([]*rangeTask) error { return t.Err },
		}
		err = reader.Run(ctx, func(yield func(*rangeTask, error) bool) { yield(t, nil) })
	}
	closeErr := t.file.Close()
	err = cmp.Or(err, closeErr, ctx.Err())
	if err == nil {
		g.tally.Add(report.Summary{Bytes: t.written})
	}
	return err
}

// Write writes recalled data to the staged file.
func (t *rangeTask) Write(_ context.Context, _ *posix.Cursor, offset int64, spans [][]byte) error {
	for _, span := range spans {
		t.written += int64(len(span))
	}
	return t.file.WriteOut(spans, offset)
}

// Finish makes the range durable.
func (t *rangeTask) Finish(context.Context, *posix.Cursor) error { return t.file.Sync() }

// Release does nothing, since recallRange closes the file.
func (t *rangeTask) Release(*posix.Cursor) {}
