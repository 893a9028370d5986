package fta

import (
	"cmp"
	"context"

	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
	"nlda/stripe"
)

func plannedOf(f catalog.UnitFile) planned {
	return planned{node{f.Path, f.Entry}, f.Local, planFlags(f.Flags) &^ inNewDir} // a unit may be done twice
}

func (f planned) forUnit() catalog.UnitFile {
	return catalog.UnitFile{Path: f.path, Local: f.local, Entry: f.entry, Flags: uint8(f.flags)}
}

// getPlanner cuts the plan of a get into units. It leaves small hard-linked files to the last step, which has all their names.
type getPlanner struct {
	*getter
	units   []*catalog.Unit
	filling catalog.Unit
	text    int
	stripe  stripe.ID // of the last file
}

func (g *getter) planUnits(ctx context.Context) error {
	p := &getPlanner{getter: g}
	for made := g.gang.receipts; len(made) > 0; made = made[min(len(made), maxUnitFiles):] {
		p.units = append(p.units, &catalog.Unit{Done: true, Receipts: made[:min(len(made), maxUnitFiles)]})
	}
	if err := p.publish(context.WithoutCancel(ctx)); err != nil {
		return err
	}
	var last catalog.Version
	for f, err := range g.files.all() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		large, again := f.entry.Size-f.entry.Holes > g.sharedSize(), f.entry.Version == last
		if last = f.entry.Version; f.entry.Linked && (again || !large) {
			continue
		}
		if err := p.add(ctx, f, large); err != nil {
			return err
		}
		if g.step.due(len(p.units)) {
			if err := p.publish(ctx); err != nil {
				return err
			}
		}
	}
	if len(p.units) > 0 || g.step.job.Units > 0 { // or else it is not worth sharing
		p.cut()
	}
	return p.publish(ctx)
}

func (p *getPlanner) publish(ctx context.Context) error {
	units := p.units
	p.units = nil
	return p.step.publish(ctx, units)
}

func (p *getPlanner) cut() {
	if u := p.filling; len(u.Files) > 0 {
		p.units, p.filling, p.text = append(p.units, &u), catalog.Unit{}, 0
	}
}

func (p *getPlanner) add(ctx context.Context, f planned, large bool) error {
	if large || p.step.resumed { // the rest is for the units to look at
		switch t := p.start(f); {
		case t.err != nil || t.receipt != nil:
			return nil //nolint:nilerr // the last step meets it too
		case large && t.action == actCreate:
			return p.addRanges(ctx, t)
		}
	}
	// Where it can, a unit ends with a stripe, which is then read only once.
	if u := p.filling; u.Bytes >= p.unitSize() && f.entry.Origin != p.stripe || len(u.Files) >= maxUnitFiles || p.text >= maxUnitText {
		p.cut()
	}
	p.filling.Files, p.filling.Bytes = append(p.filling.Files, f.forUnit()), p.filling.Bytes+f.entry.Size-f.entry.Holes
	p.text, p.stripe = p.text+len(f.path)+len(f.local)+len(f.entry.Marshal()), f.entry.Origin
	return nil
}

// addRanges stages a file, unless an earlier plan has, and makes units of the pieces that it lacks.
func (p *getPlanner) addRanges(ctx context.Context, t *getTask) error {
	s := p.gang.stagedFor(t.planned)
	if s.Temp == "" {
		s.Temp = t.temp
		err := t.open(p.root.cursor)
		if t.file != nil {
			err = cmp.Or(err, t.file.Close())
		}
		if err != nil {
			t.discard(p.root.cursor)
			return nil // the last step meets it too
		}
	}
	file, e := t.forUnit(), *t.entry
	e.Xattrs, file.Entry = nil, &e
	u, pieces := &catalog.Unit{Range: &catalog.UnitRange{File: file, Start: s.End, Temp: s.Temp}}, int64(0)
	for piece, err := range p.catalog.Pieces(ctx, &e, s.End) {
		if err != nil || piece.End <= s.End {
			break
		}
		u.Range.End, u.Bytes = piece.End, u.Bytes+int64(piece.Slice(u.Range.Start, piece.End).Length())
		if pieces++; pieces < stripesInRange(e.Pieces) && piece.End < e.Size {
			continue
		}
		p.units, pieces = append(p.units, u), 0
		u = &catalog.Unit{Range: &catalog.UnitRange{File: file, Start: piece.End, Temp: s.Temp}}
		if len(p.units) >= maxDrafts {
			if err := p.publish(ctx); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// inJobRoot runs part of a get that has been planned, in the directory that the plan has made.
func (a *Archive) inJobRoot(ctx context.Context, dest string, first catalog.UnitFile, opts GetOptions, run func(*getter) error) (report.Summary, error) {
	g := &getter{Archive: a, GetOptions: opts, tally: report.NewTally(opts.Watch), files: newPlan(), gang: newGetGang()}
	defer g.gang.close()
	defer func() { g.files.close() }()
	if first.Flags&uint8(isDest) != 0 {
		dest, _ = pathname.SplitLocal(dest)
	}
	var err error
	if g.root, err = a.openLocalRoot(dest, ""); err == nil {
		defer g.root.close()
		g.journal = g.jobJournal()
		err = run(g)
	}
	return g.tally.Result(ctx, err)
}

// getUnit recalls a unit's files, or its range, and puts the receipts in it.
func (a *Archive) getUnit(ctx context.Context, u *catalog.Unit, dest string, opts GetOptions) (report.Summary, error) {
	if u.Range != nil {
		return a.inJobRoot(ctx, dest, u.Range.File, opts, func(g *getter) error { return g.recallRange(ctx, u.Range) })
	}
	return a.inJobRoot(ctx, dest, u.Files[0], opts, func(g *getter) error {
		defer func() { u.Receipts = g.gang.receipts }()
		for _, f := range u.Files {
			if err := g.files.add(plannedOf(f)); err != nil {
				return err
			}
		}
		return g.recallFiles(ctx)
	})
}

// rangeTask writes a range of a staged file.
type rangeTask struct {
	transfer
	file    posix.File
	written int64
}

func (g *getter) recallRange(ctx context.Context, r *catalog.UnitRange) error {
	dir, err := g.root.cursor.Dir(pathname.Parent(r.File.Local))
	if err != nil {
		return err
	}
	t := &rangeTask{transfer: transfer{planned: plannedOf(r.File), from: r.Start, to: r.End}}
	if t.file, err = openStaged(dir, r.Temp, t.entry); err != nil {
		return err
	}
	// If the claim is still good, then whoever takes it away knows that the file may be open here.
	if err = g.fenced(); err == nil {
		reader := recall[*rangeTask]{Archive: g.Archive, tally: g.tally, heal: !g.NoRepair, report: func([]*rangeTask) error { return t.err }}
		err = reader.run(ctx, func(yield func(*rangeTask, error) bool) { yield(t, nil) })
	}
	if err = cmp.Or(err, t.file.Close(), ctx.Err()); err == nil {
		g.tally.Add(report.Summary{Bytes: t.written})
	}
	return err
}

func (t *rangeTask) write(_ context.Context, _ *posix.Cursor, offset int64, spans [][]byte) error {
	for _, span := range spans {
		t.written += int64(len(span))
	}
	defer t.file.StartSync()
	return t.file.WriteAt(spans, offset)
}

func (t *rangeTask) finish(context.Context, *posix.Cursor) error { return t.file.Sync() }

func (t *rangeTask) release(*posix.Cursor) {}
