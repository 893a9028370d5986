package fta

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// publish gives the finished files of a batch their names, once their data is durable, and reports them.
func (g *getter) publish(tasks []*getTask) error {
	var ready []*getTask
	for _, t := range tasks {
		if t.done && t.err == nil && t.action == actCreate && !g.DryRun {
			ready = append(ready, t)
		}
	}
	var stop error
	if slices.ContainsFunc(ready, (*getTask).syncedInBatch) {
		// It does not say whose write failed, and says so only once. So after a failure no file can be trusted.
		if err := g.root.SyncFS(); err != nil {
			stop = fmt.Errorf("%s: %w", g.root.path, err)
		}
	}
	if stop == nil {
		stop = g.intendFiles(tasks)
	}
	if stop = cmp.Or(stop, g.fenced(), g.agent.Err()); stop != nil {
		inGroups(g.root.Dir, ready, func(at *posix.Cursor, t *getTask) {
			t.err = stop
			t.discard(at)
		})
		return stop
	}
	inGroups(g.root.Dir, neighbours(ready), renameAll)

	from, to := posix.NewCursor(g.root.Dir), posix.NewCursor(g.root.Dir)
	defer from.Close()
	defer to.Close()
	for _, t := range tasks {
		if t.action == actLink && t.done && !t.first.done {
			t.done = false // it was cancelled before the file itself
		}
		if !t.done {
			continue
		}
		if t.action == actLink && t.err == nil {
			t.err = t.link(from, to)
		}
		g.journal.finished(t, to)
		if stop = cmp.Or(stop, g.settle(t)); t.placed && g.step.inUnit() {
			g.giveReceipt(t, to)
		}
	}
	if g.journal.due() {
		g.journal.save()
	}
	return stop
}

// neighbours cuts tasks into runs that can be renamed together.
func neighbours(tasks []*getTask) (runs [][]*getTask) {
	for len(tasks) > 0 {
		dir := pathname.Parent(tasks[0].local)
		n := 1
		for ; n < min(len(tasks), partsPerTask); n++ {
			if next := pathname.Parent(tasks[n].local); next != dir || (tasks[n].there == nil) != (tasks[0].there == nil) {
				break
			}
		}
		runs, tasks = append(runs, tasks[:n]), tasks[n:]
	}
	return runs
}

func renameAll(at *posix.Cursor, run []*getTask) {
	from, to, errs := make([]string, len(run)), make([]string, len(run)), make([]error, len(run))
	for i, t := range run {
		from[i] = t.temp
		_, to[i] = pathname.Split(t.local)
	}
	dir, err := run[0].dir(at)
	if err == nil {
		errs = dir.RenameAll(from, to, run[0].there != nil)
	}
	for i, t := range run {
		if t.err = cmp.Or(err, errs[i]); t.err != nil {
			t.discard(at)
		}
	}
}

func (t *getTask) rename(at *posix.Cursor) error {
	dir, err := t.dir(at)
	if err != nil {
		return err
	}
	_, name := pathname.Split(t.local)
	return dir.Rename(t.temp, name, t.there != nil)
}

var (
	errNoFirst = errors.New("another name of the same file could not be recalled")
	errNoLink  = errors.New("it cannot be linked to its other names")
)

// link gives the task's name to the file that its first name has.
func (t *getTask) link(from, to *posix.Cursor) error {
	first := t.first
	switch {
	case !first.placed && !first.retried && (t.sameInode(first) || report.IsStoreError(first.err)):
		return first.err
	case !first.placed:
		t.flags |= first.flags & knownToDiffer
		return errNoFirst
	case t.linkedAlready():
		t.action = actSkip
		return nil
	case t.DryRun:
		return nil
	}
	source, err := first.dir(from)
	if err != nil {
		return err
	}
	dir, err := t.dir(to)
	if err != nil {
		return err
	}
	_, name := pathname.Split(first.local)
	t.temp = t.journal.tempName(t.planned)
	if err := dir.Link(t.temp, source, name); err != nil {
		return fmt.Errorf("%w: %w", errNoLink, err)
	}
	if err = t.fenced(); err == nil {
		err = t.rename(to)
	}
	t.discard(to) // a rename does nothing if both names are one file already
	return err
}

// linkedAlready reports whether the task's name leads to the file that stays under its first name.
func (t *getTask) linkedAlready() bool { return t.first.action != actCreate && t.sameInode(t.first) }

// settle reports a finished task, or puts it back for another pass. It returns an error if the get cannot go on.
func (g *getter) settle(t *getTask) error {
	t.placed = t.err == nil
	local := g.root.pathOf(t.local)
	if t.retried = g.again != nil && t.prepareRetry(); t.retried {
		return g.again.add(t.planned)
	}
	if t.action == actCompare && errors.Is(t.err, errDiffers) && !g.Overwrite {
		t.err = g.mayReplace(t.there.stat, t.err)
	}
	if t.err == nil && t.wasThere() {
		t.receipt = cmp.Or(g.gang.intentFor(t.planned), t.receipt)
	}
	if r := t.receipt; r != nil && !r.Skipped {
		if t.moved = r.Bytes; r.Problem != "" {
			t.attrErr = errors.New(r.Problem)
		}
	}
	switch err := cmp.Or(t.err, t.attrErr); {
	case report.IsStoreError(err):
		g.tally.Fail(t.path, err)
	case posix.IsFull(t.err):
		return fmt.Errorf("%s: %w", local, err)
	case err != nil:
		g.tally.Fail(local, err)
	case t.wasThere():
		if t.apart {
			g.tally.Warn(local, errors.New("it has the right contents but is not linked to its other names; --overwrite links it"))
		}
		g.tally.Event(report.Event{Kind: report.EventSkipped, Path: t.path, Size: t.entry.Size})
	default:
		if g.DryRun && t.action == actCreate {
			t.moved = t.entry.Size - t.entry.Holes
		}
		g.tally.Add(report.Summary{Bytes: t.moved})
		g.tally.Event(report.Event{Kind: report.EventDone, Path: t.path, Size: t.entry.Size})
	}
	return nil
}

// wasThere reports whether the file needed no recalling.
func (t *getTask) wasThere() bool {
	if t.receipt != nil {
		return t.receipt.Skipped
	}
	return t.action == actSkip || t.action == actCompare
}

// prepareRetry reports whether a failure can be overcome in another pass, and sets the flags for that.
func (t *getTask) prepareRetry() bool {
	switch {
	case t.repacked != nil:
		t.entry = t.repacked
	case t.err == nil || report.IsStoreError(t.err) || posix.IsFull(t.err):
		return false
	case t.action == actCompare && t.Overwrite: // it differs, or cannot be read
		t.flags |= knownToDiffer
	case errors.Is(t.err, errNoLink):
		t.flags |= noLink
		t.tally.Warn(t.root.pathOf(t.local), fmt.Errorf("%w, so it gets a copy", t.err))
	case errors.Is(t.err, fs.ErrExist): // something has appeared in its place
		t.flags &^= inNewDir
	default:
		return errors.Is(t.err, errNoFirst)
	}
	return true
}
