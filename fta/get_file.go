package fta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

type getAction uint8

const (
	actCreate  getAction = iota // write it under a temporary name
	actCompare                  // find out whether the local file is identical
	actLink                     // give the leader's file another name
	actSkip
)

// getTask recalls one file.
type getTask struct {
	transfer
	*getter
	action getAction
	there  *found // what is in its place, if anything
	first  *getTask
	mark   journalMark
	// receipt is set if a unit of the same job has left the file right, and staged if units have written part of it.
	receipt *catalog.Receipt
	staged  bool

	temp    string
	file    *posix.File
	written int64 // all data before this offset is in file
	moved   int64
	compare comparer
	// layoutSet has the attributes that were set before the data.
	layoutSet []string

	attrErr error
	placed  bool // the right file is under its name
	retried bool
	apart   bool // it should be a link, but is a file of its own
}

// start decides what to do about a file. It runs ahead of the reads, so that none is made in vain.
func (g *getter) start(f planned) *getTask {
	t := &getTask{transfer: transfer{planned: f}, getter: g, mark: g.journal.advance(f)}
	if f.flags&inNewDir == 0 {
		if there, err := g.root.find(f.local); err == nil {
			t.there = &there
		} else if !errors.Is(err, fs.ErrNotExist) {
			t.err = err
		}
	}
	if t.err == nil {
		t.action, t.err = t.decide()
	}
	if t.err == nil && !g.DryRun {
		switch t.action {
		case actCreate:
			t.temp, t.to = g.journal.tempName(f), f.entry.Size
			if temp, end := g.journal.leftover(f); end > 0 && end <= f.entry.Size {
				t.temp, t.from = temp, end
			} else if s := g.gang.stagedFor(f); s.Ready && s.End > 0 {
				t.temp, t.from, t.moved, t.staged = s.Temp, s.End, s.Bytes, true
			}
		case actCompare:
			t.to, t.compare.stat = f.entry.Size, t.there.stat
		case actLink, actSkip:
		}
	}
	g.tally.Meter().AdjustTotal(-min(f.entry.Size-(t.to-t.from), f.entry.Size-f.entry.Holes))
	return t
}

func (t *getTask) decide() (getAction, error) {
	e := t.entry
	switch first := t.leader; {
	case first == nil || first.entry.Version != e.Version || !e.Linked:
		t.leader = t
	case t.flags&noLink != 0:
	case t.there == nil || t.sameInode(first):
		t.first = first
		return actLink, nil
	case t.Overwrite:
		t.first = first
		return actLink, t.mayReplace(t.there.stat, errDiffers)
	default:
		t.apart = true
	}
	if t.there == nil {
		return actCreate, nil
	}
	st := t.there.stat
	if err := t.there.differs(e); err != nil || t.flags&knownToDiffer != 0 {
		return actCreate, t.mayReplace(st, cmp.Or(err, errDiffers))
	}
	sameTime := t.Touch || st.MTime.Equal(e.MTime.Time())
	if sameTime {
		t.receipt = t.gang.receiptFor(t.planned, st)
	}
	switch {
	case t.receipt != nil || sameTime && t.journal.vouchesFor(t.mark, st):
		return actSkip, nil
	case t.Overwrite && (!sameTime || st.Links > 1 && !e.Linked):
		return actCreate, nil
	case e.Type() != posix.TypeFile || t.DryRun:
		return actSkip, nil
	}
	// Size and mtime can be the same when the contents are not, so only reading both tells.
	return actCompare, nil
}

func (t *getTask) sameInode(as *getTask) bool {
	return t.there != nil && as.there != nil && t.there.stat.Inode == as.there.stat.Inode
}

func (t *getTask) dir(at *posix.Cursor) (posix.Dir, error) {
	return at.Dir(pathname.Parent(t.local))
}

// open makes the temporary file, or opens the one that is being resumed.
func (t *getTask) open(at *posix.Cursor) error {
	if t.file != nil {
		return nil
	}
	dir, err := t.dir(at)
	if err != nil {
		return err
	}
	var file posix.File
	switch {
	case t.from > 0:
		if t.written = t.from; !t.staged {
			t.tally.Event(report.Event{Kind: report.EventResumed, Path: t.path, Size: t.from})
		}
		file, err = dir.Reopen(t.temp)
	case t.LayoutXattrs && !t.NoXattrs && len(t.entry.Xattrs) > 0:
		// Lustre takes a layout only for a file that has never been opened. Restore reports what does not take.
		if err = dir.Mknod(t.temp, posix.TypeFile); err == nil {
			for name, value := range t.entry.Xattrs {
				if posix.IsLayout(name) && dir.Child(t.temp).SetXattr(name, value) == nil {
					t.layoutSet = append(t.layoutSet, name)
				}
			}
			file, err = dir.Reopen(t.temp)
		}
	default:
		file, err = dir.Create(t.temp)
	}
	if err != nil {
		return err
	}
	if t.file = &file; t.staged {
		return t.fenced()
	} else if t.entry.Holes > 0 || t.entry.Pieces > 0 {
		return file.Truncate(t.entry.Size)
	}
	return nil
}

func (t *getTask) write(ctx context.Context, at *posix.Cursor, offset int64, spans [][]byte) error {
	if t.action == actCompare {
		if err := t.compare.open(at, t.local); err != nil {
			return err
		}
		return t.compare.write(ctx, offset, spans)
	}
	if err := t.open(at); err != nil {
		return err
	}
	var n int64
	for _, span := range spans {
		n += int64(len(span))
	}
	if err := t.file.WriteAt(spans, offset); err != nil {
		return err
	}
	t.written, t.moved = offset+n, t.moved+n
	if n >= bytesPerTask {
		t.file.StartSync()
	}
	return nil
}

func (t *getTask) finish(ctx context.Context, at *posix.Cursor) error {
	switch {
	case t.DryRun || t.action == actSkip || t.action == actLink:
		return nil
	case t.action == actCompare:
		return t.finishCompare(ctx, at)
	case t.entry.Type() != posix.TypeFile:
		return t.finishOther(at)
	}
	if err := t.open(at); err != nil {
		return err
	}
	attrs := t.attrs(t.planned)
	if len(t.layoutSet) > 0 {
		attrs.Xattrs = maps.Clone(attrs.Xattrs)
		for _, name := range t.layoutSet {
			delete(attrs.Xattrs, name)
		}
	}
	t.attrErr = t.restore(t.file.Node(), attrs, t.local)
	var err error
	if !t.syncedInBatch() {
		err = t.file.Sync()
	}
	err = cmp.Or(err, t.file.Close())
	t.file = nil
	return err
}

func (t *getTask) syncedInBatch() bool {
	return t.batchSync && t.flags&onRootFS != 0 && t.entry.Pieces == 0
}

// finishOther makes a symbolic link or a FIFO.
func (t *getTask) finishOther(at *posix.Cursor) error {
	dir, err := t.dir(at)
	if err != nil {
		return err
	}
	if t.entry.Type() == posix.TypeSymlink {
		err = dir.Symlink(t.temp, t.entry.Target)
	} else {
		err = dir.Mknod(t.temp, posix.TypeFIFO)
	}
	if err == nil {
		t.attrErr = t.restore(dir.Child(t.temp), t.attrs(t.planned), t.local)
	}
	return err
}

func (t *getTask) finishCompare(ctx context.Context, at *posix.Cursor) error {
	if err := t.compare.open(at, t.local); err != nil {
		return err
	}
	if err := t.compare.finish(ctx); err != nil {
		return err
	}
	node := t.compare.file.Node()
	if !node.Has(t.attrs(t.planned), t.there.stat) {
		if t.Overwrite {
			return errDiffers
		}
		t.tally.Warn(t.root.pathOf(t.local), errors.New("it has the right contents but other attributes; --overwrite restores them"))
	}
	// Reading it has renewed its atime.
	if t.Touch {
		if err := node.SetTimes(time.Time{}, true); err != nil {
			return err
		}
	}
	if t.syncedInBatch() {
		return nil
	}
	return t.compare.file.SyncIfAble() // whoever wrote it may not have
}

func (t *getTask) release(at *posix.Cursor) {
	t.compare.release()
	keep := t.err == nil || !t.done && report.IsStop(t.err)
	if t.file != nil {
		keep = keep && t.journal.savePart(t.planned, t.temp, *t.file, t.written)
		t.file.Release()
		t.file = nil
	}
	if !keep {
		t.discard(at)
	}
}

func (t *getTask) discard(at *posix.Cursor) {
	if t.temp == "" || t.staged { // which the job clears away when it ends
		return
	}
	dir, err := t.dir(at)
	if err != nil {
		return // so it cannot have been made
	}
	if _, err := dir.Lstat(t.temp); err != nil {
		return
	}
	if err := dir.Remove(t.temp); err != nil {
		parent := pathname.Parent(t.local)
		t.tally.Warn(t.root.pathOf(pathname.Join(parent, t.temp)), fmt.Errorf("this temporary file is left over: %w", err))
	}
}
