package get

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/units"
	"nlda/internal/host/posix"
)

// publish gives the finished files of a batch their names, once their data is durable, and reports them.
func (g *getter) publish(tasks []*fileTask) error {
	defer g.removeAnnexes()
	var ready []*fileTask
	for _, t := range tasks {
		if t.Done && t.Err == nil && t.action == actCreate && !g.DryRun {
			ready = append(ready, t)
		}
	}
	var stop error
	if slices.ContainsFunc(ready, (*fileTask).syncedInBatch) {
		// SyncFS does not say which file's write failed, and it reports a failure only once. So after a failure no file can be
		// trusted.
		if err := g.root.SyncFS(); err != nil {
			stop = fmt.Errorf("%s: %w", g.root.Path, err)
		}
	}
	if stop == nil {
		stop = g.intendFiles(tasks)
	}
	writeCheckErr := g.archive.CheckMayWrite()
	filesErr := g.archive.Files().Err()
	stop = cmp.Or(stop, writeCheckErr, filesErr)
	if stop != nil {
		g.eachRun(ready, func(at *posix.Cursor, run []*fileTask) {
			for _, t := range run {
				t.Err = stop
				t.discard(at)
			}
		})
		return stop
	}
	if g.Update {
		g.spareChanged(tasks)
		ready = slices.DeleteFunc(ready, func(t *fileTask) bool { return t.Err != nil })
	}
	g.eachRun(ready, renameAll)
	g.linkAll(tasks)
	if g.role == units.InUnit || g.Touch && g.journal.file != nil {
		g.eachRun(slices.DeleteFunc(slices.Clone(tasks), func(t *fileTask) bool { return !t.Done || t.Err != nil }), statFinal)
	}
	for _, t := range tasks {
		if !t.Done {
			continue
		}
		if t.action == actLink && t.Err == nil && !t.first.placed {
			t.Err = t.inheritFailure()
		}
		g.journal.finished(t)
		settleErr := g.settle(t)
		stop = cmp.Or(stop, settleErr)
		if t.placed && g.role == units.InUnit && t.final.Err == nil {
			g.steps.receipts = append(g.steps.receipts, t.receiptAs(digestOf(t.Local, t.Entry.Version, t.final.Stat)))
		}
	}
	if g.journal.due() {
		g.journal.save()
	}
	return stop
}

// spareChanged has each task tried again whose local file has been written to while the one that was to replace it was recalled.
func (g *getter) spareChanged(tasks []*fileTask) {
	replacing := slices.DeleteFunc(slices.Clone(tasks), func(t *fileTask) bool {
		return !t.Done || t.Err != nil || t.there == nil || t.action != actCreate && t.action != actLink
	})
	g.eachRun(replacing, func(at *posix.Cursor, run []*fileTask) {
		statFinal(at, run)
		for _, t := range run {
			if t.final.Err == nil && !t.final.MTime.Equal(t.there.Stat.MTime) {
				t.Err = fmt.Errorf("it has been written to meanwhile: %w", fs.ErrExist)
				t.discard(at)
			}
		}
	})
}

// eachRun calls f at once for many runs of tasks, each of which lies in one directory.
func (g *getter) eachRun(tasks []*fileTask, f func(*posix.Cursor, []*fileTask)) {
	localfs.EachRun(g.root.Dir, tasks, func(t *fileTask) string { return t.Local }, f)
}

func namesOf(run []*fileTask) []string {
	names := make([]string, len(run))
	for i, t := range run {
		_, names[i] = pathname.Split(t.Local)
	}
	return names
}

func renameAll(at *posix.Cursor, run []*fileTask) {
	for len(run) > 0 {
		replace, n := run[0].there != nil, 1
		for n < len(run) && (run[n].there != nil) == replace && run[n].annex == run[0].annex {
			n++
		}
		errs, err := renameAlike(at, run[:n])
		for i, t := range run[:n] {
			if t.Err = err; err == nil {
				t.Err = errs[i]
			}
			if t.Err != nil {
				t.discard(at)
			}
		}
		run = run[n:]
	}
}

// renameAlike names some files whose temporary files lie in one directory, and that all replace a file or all do not.
func renameAlike(at *posix.Cursor, run []*fileTask) ([]error, error) {
	first, temps := run[0], make([]string, len(run))
	for i, t := range run {
		temps[i] = t.temp
	}
	dir, err := first.dir(at)
	if err != nil {
		return nil, err
	} else if first.annex == "" {
		return dir.RenameAll(temps, namesOf(run), first.there != nil), nil
	}
	annex, err := first.root.Reach(first.annex)
	if err != nil {
		return nil, err
	}
	defer annex.Release()
	return dir.MoveAll(annex, temps, namesOf(run)), nil
}

// statFinal describes some files of one directory under their names.
func statFinal(at *posix.Cursor, run []*fileTask) {
	dir, err := run[0].dir(at)
	found := slices.Repeat([]posix.Found{{Err: err}}, len(run))
	if err == nil {
		found = dir.LstatAll(namesOf(run))
	}
	for i, t := range run {
		t.final = found[i]
	}
}

// settle reports a finished task, or puts it back for another pass. It returns an error if the get cannot go on.
func (g *getter) settle(t *fileTask) error {
	t.placed = t.Err == nil && t.action != actKeep
	local := g.root.PathOf(t.Local)
	t.retried = g.again != nil && t.prepareRetry()
	if t.retried {
		return g.again.Add(t.Planned)
	}
	if t.action == actCompare && errors.Is(t.Err, localfs.ErrDiffers) && !g.Overwrite {
		t.Err = g.mayReplace(t.there.Stat, t.Err)
	}
	if t.Err == nil && t.wasThere() {
		t.receipt = cmp.Or(g.steps.intentFor(t.Planned), t.receipt)
	}
	if r := t.receipt; r != nil && !r.Skipped {
		t.moved = r.Bytes
		if what, minor := strings.CutPrefix(r.Problem, unsupportedMark); minor {
			g.warnOfUnsupported(what)
		} else if r.Problem != "" {
			t.attrErr = errors.New(r.Problem)
		}
	}
	switch err := cmp.Or(t.Err, t.attrErr); {
	case report.IsStoreError(err):
		g.tally.Fail(t.Path, err)
	case posix.IsFull(t.Err):
		return fmt.Errorf("%s: %w", local, err)
	case err != nil:
		g.tally.Fail(local, err)
	case t.action == actKeep:
		g.tally.Event(report.Event{Kind: report.EventKept, Path: t.Path, Size: t.Entry.Size})
	case t.wasThere():
		if t.apart {
			g.tally.Warn(local, errors.New("it has the right contents but is not linked to its other names; --overwrite links it"))
		}
		g.tally.Event(report.Event{Kind: report.EventSkipped, Path: t.Path, Size: t.Entry.Size})
	default:
		if g.DryRun && t.action == actCreate {
			t.moved = t.Entry.Size - t.Entry.Holes
		}
		g.tally.Add(report.Summary{Bytes: t.moved})
		g.tally.Event(report.Event{Kind: report.EventDone, Path: t.Path, Size: t.Entry.Size})
	}
	return nil
}

// wasThere reports whether the file needed no recalling.
func (t *fileTask) wasThere() bool {
	if t.receipt != nil {
		return t.receipt.Skipped
	}
	return t.action == actSkip || t.action == actCompare
}

// prepareRetry reports whether a failure can be overcome in another pass, and sets the flags for that.
func (t *fileTask) prepareRetry() bool {
	switch {
	case t.Repacked != nil:
		t.Entry = t.Repacked
	case t.Err == nil || report.IsStoreError(t.Err) || posix.IsFull(t.Err):
		return false
	case t.action == actCompare && t.Overwrite: // the local file differs, or cannot be read
		t.Flags |= knownToDiffer
	case errors.Is(t.Err, errNoLink):
		t.Flags |= noLink
		t.tally.Warn(t.root.PathOf(t.Local), fmt.Errorf("%w, so it gets a copy", t.Err))
	case errors.Is(t.Err, fs.ErrExist): // another file has appeared in its place
		t.Flags &^= inNewDir
	default:
		return errors.Is(t.Err, errNoFirst)
	}
	return true
}
