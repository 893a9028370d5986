package get

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/recall"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

type fileAction uint8

const (
	actCreate  fileAction = iota // write the file under a temporary name
	actCompare                   // find out whether the local file is identical
	actLink                      // make a hard link to the file's first name
	actSkip
	actKeep // leave the local file as it is, whatever it holds
)

// fileTask recalls one file.
type fileTask struct {
	recall.File
	*getter
	action fileAction
	there  *localfs.Found // the local file that is already in its place, if any
	first  *fileTask
	mark   journalMark
	// receipt is set if a unit of the same job has already recalled or checked the file. staged says that units have written part
	// of it.
	receipt *jobstore.Receipt
	staged  bool

	temp    string
	annex   string // the directory that temp is in, unless that is the file's own
	file    *posix.File
	written int64 // all data before this offset is in file
	moved   int64
	compare localfs.Comparer
	// layoutSet names the extended attributes that were set before the data was written.
	layoutSet []string

	attrErr error
	// unsupported is what the file system cannot hold of the file's attributes.
	unsupported string
	// final describes the file under its name, if a receipt or the journal needs that.
	final   posix.Found
	placed  bool // the right file is now under its name
	retried bool
	apart   bool // the local file should be a hard link, but is a separate file
}

// tasks yields a task for each planned file. It looks at the places of many files at once.
func (g *getter) tasks(yield func(*fileTask, error) bool) {
	queue, going := parallel.NewQueue(localfs.Workers, localfs.FilesAhead), true
	defer queue.Wait()
	for run, err := range localfs.Runs(g.files) {
		if err != nil {
			queue.Wait()
			going = going && yield(nil, err)
		}
		if err != nil || !going {
			return
		}
		var found []localfs.Found
		look := func() { found = g.find(run) }
		if !slices.ContainsFunc(run, func(f tree.Planned) bool { return f.Flags&inNewDir == 0 }) {
			look, found = nil, slices.Repeat([]localfs.Found{{Err: fs.ErrNotExist}}, len(run))
		}
		queue.Add(len(run), look, func() {
			for i, f := range run {
				going = going && yield(g.start(f, &found[i]), nil)
			}
		})
	}
}

// find describes what is in the places of some files of one directory.
func (g *getter) find(run []tree.Planned) []localfs.Found {
	locals := make([]string, len(run))
	for i, f := range run {
		locals[i] = f.Local
	}
	return g.root.FindAll(locals)
}

// start decides what to do about a file. It runs ahead of the reads, so that no data is read that is not needed.
func (g *getter) start(f tree.Planned, there *localfs.Found) *fileTask {
	t := &fileTask{File: recall.File{Planned: f}, getter: g, mark: g.journal.advance(f)}
	if there.Err == nil {
		t.there = there
	} else if !errors.Is(there.Err, fs.ErrNotExist) {
		t.Err = there.Err
	}
	if t.Err == nil {
		t.action, t.Err = t.decide()
	}
	if t.Err == nil && !g.DryRun {
		switch t.action {
		case actCreate:
			t.temp, t.To = g.journal.tempName(f), f.Entry.Size
			if temp, end := g.journal.leftover(f); end > 0 && end <= f.Entry.Size {
				t.temp, t.From = temp, end
			} else if s := g.steps.stagedFor(f); s.Ready && s.End > 0 {
				t.temp, t.From, t.moved, t.staged = s.Temp, s.End, s.Bytes, true
			}
			t.Small = t.From == 0 && recall.IsSmall(f.Entry) && (!t.LayoutXattrs || len(f.Entry.Xattrs) == 0)
		case actCompare:
			t.To, t.compare = f.Entry.Size, localfs.NewComparer(t.there.Stat)
			t.compare.RenewsATime = true
		case actLink, actSkip, actKeep:
		}
	}
	g.tally.Meter().AdjustTotal(-min(f.Entry.Size-(t.To-t.From), f.Entry.Size-f.Entry.Holes))
	return t
}

func (t *fileTask) decide() (fileAction, error) {
	e := t.Entry
	switch first := t.firstName; {
	case t.keeps():
		return actKeep, nil
	case first == nil || first.Entry.Version != e.Version || !e.Linked:
		t.firstName = t
	case t.Flags&noLink != 0 || !first.Entry.SameAttrs(e): // a link could not have a mode or an owner of its own
	case t.there == nil || t.sameInode(first):
		t.first = first
		return actLink, nil
	case t.Overwrite:
		t.first = first
		return actLink, t.mayReplace(t.there.Stat, localfs.ErrDiffers)
	default:
		t.apart = true
	}
	if t.there == nil {
		return actCreate, nil
	}
	st := t.there.Stat
	if err := t.there.Differs(e); err != nil || t.Flags&knownToDiffer != 0 {
		return actCreate, t.mayReplace(st, cmp.Or(err, localfs.ErrDiffers))
	}
	sameTime := t.Touch || st.HasMTime(e.MTime.Time())
	if sameTime {
		t.receipt = t.steps.receiptFor(t.Planned, st)
	}
	switch {
	case t.receipt != nil || sameTime && t.journal.vouchesFor(t.mark, st):
		return actSkip, nil
	case t.Overwrite && (!sameTime || st.Links > 1 && !e.Linked):
		return actCreate, nil
	case e.Type() != posix.TypeFile || t.DryRun:
		return actSkip, nil
	}
	// Size and mtime can be the same when the contents are not, so both files have to be read and compared.
	return actCompare, nil
}

// keeps reports whether an option says to keep the local file, and it is not the work of this same job.
func (t *fileTask) keeps() bool {
	if t.there == nil || t.there.Stat.Type() == posix.TypeDir {
		return false
	}
	st, archived := t.there.Stat, t.Entry.MTime.Time()
	return (t.IgnoreExisting || t.Update && st.MTime.After(archived)) && t.steps.receiptFor(t.Planned, st) == nil
}

func (t *fileTask) sameInode(as *fileTask) bool {
	return t.there != nil && as.there != nil && t.there.Stat.Inode == as.there.Stat.Inode
}

func (t *fileTask) dir(at *posix.Cursor) (posix.Dir, error) {
	return at.Dir(pathname.Parent(t.Local))
}

func (t *fileTask) tempDir(at *posix.Cursor) (posix.Dir, error) {
	return at.Dir(cmp.Or(t.annex, pathname.Parent(t.Local)))
}

// layout returns the extended attributes that say how to lay the file out: the archived ones if those are wanted, and otherwise
// those that suit its size.
func (t *fileTask) layout(dir posix.Dir) map[string][]byte {
	layout := map[string][]byte{}
	for name, value := range t.Entry.Xattrs {
		if t.LayoutXattrs && !t.NoXattrs && posix.IsLayout(name) {
			layout[name] = value
		}
	}
	if len(layout) == 0 {
		if wide := dir.LayoutFor(t.Entry.Size); wide != nil {
			layout[posix.LayoutXattr] = wide
		}
	}
	return layout
}

// open makes the temporary file, or opens the one that is being resumed.
func (t *fileTask) open(at *posix.Cursor) error {
	if t.file != nil {
		return nil
	}
	if t.From == 0 {
		t.annex = t.annexFor(t)
	}
	dir, err := t.tempDir(at)
	if err != nil {
		return err
	}
	var file posix.File
	perm := t.attrs(t.Planned).PermAtFirst()
	switch layout := t.layout(dir); {
	case t.From > 0:
		t.written = t.From
		if !t.staged {
			t.tally.Event(report.Event{Kind: report.EventResumed, Path: t.Path, Size: t.From})
		}
		file, err = dir.Reopen(t.temp)
	case len(layout) > 0:
		// Lustre accepts a layout only for a file that has never been opened. An archived attribute that fails here is tried
		// again, and reported, with the others.
		if err = dir.Mknod(t.temp, posix.TypeFile|perm); err == nil {
			for name, value := range layout {
				if dir.Child(t.temp).SetXattr(name, value) == nil {
					t.layoutSet = append(t.layoutSet, name)
				}
			}
			file, err = dir.Reopen(t.temp)
		}
	default:
		file, err = dir.Create(t.temp, perm)
	}
	if err != nil {
		return err
	}
	t.file = &file
	if t.staged {
		return t.archive.CheckMayWrite()
	} else if t.Entry.Holes > 0 || t.Entry.Pieces > 0 {
		return file.Truncate(t.Entry.Size)
	}
	return nil
}

// Write writes recalled data to the temporary file, or compares it with the local file.
func (t *fileTask) Write(ctx context.Context, at *posix.Cursor, offset int64, spans [][]byte) error {
	if t.Small {
		return nil
	} else if t.action == actCompare {
		if err := t.compare.Open(at, t.Local); err != nil {
			return err
		}
		return t.compare.Write(ctx, offset, spans)
	}
	if err := t.open(at); err != nil {
		return err
	}
	var n int64
	for _, span := range spans {
		n += int64(len(span))
	}
	if err := t.file.WriteOut(spans, offset); err != nil {
		return err
	}
	t.written, t.moved = offset+n, t.moved+n
	return nil
}

// Finish ends the comparison, or gives the temporary file its attributes and closes it.
func (t *fileTask) Finish(ctx context.Context, at *posix.Cursor) error {
	switch {
	case t.DryRun || t.Small || t.action == actSkip || t.action == actKeep || t.action == actLink:
		return nil
	case t.action == actCompare:
		return t.finishCompare(ctx, at)
	case t.Entry.Type() != posix.TypeFile:
		return t.finishOther(at)
	}
	if err := t.open(at); err != nil {
		return err
	}
	attrs := t.attrs(t.Planned)
	if len(t.layoutSet) > 0 {
		attrs.Xattrs = maps.Clone(attrs.Xattrs)
		for _, name := range t.layoutSet {
			delete(attrs.Xattrs, name)
		}
	}
	t.noteRestored(t.file.Node().Restore(attrs), attrs)
	var err error
	if !t.syncedInBatch() {
		err = t.file.Sync()
	}
	closeErr := t.file.Close()
	t.file = nil
	return cmp.Or(err, closeErr)
}

// createSmall makes the temporary files for some small files of one directory.
func (g *getter) createSmall(at *posix.Cursor, tasks []*fileTask) {
	files, annex := make([]posix.NewFile, len(tasks)), g.annexFor(tasks...)
	for i, t := range tasks {
		t.annex = annex
		files[i] = posix.NewFile{Name: t.temp, Data: t.Data, Attrs: g.attrs(t.Planned), Sync: !t.syncedInBatch()}
	}
	dir, err := tasks[0].tempDir(at)
	made := slices.Repeat([]posix.Created{{Err: err}}, len(tasks))
	if err == nil {
		made = dir.CreateAll(files)
	}
	for i, t := range tasks {
		if t.Err = made[i].Err; t.Err == nil {
			t.moved = t.Entry.Size
			t.noteRestored(made[i].Attrs, files[i].Attrs)
		}
	}
}

func (t *fileTask) noteRestored(r posix.Restored, a posix.Attrs) {
	t.attrErr, t.unsupported = t.judge(r, a, t.Local), r.Unsupported
}

func (t *fileTask) syncedInBatch() bool {
	return t.batchSync && t.Flags&onRootFS != 0 && t.Entry.Pieces == 0
}

// finishOther makes a symbolic link or a FIFO.
func (t *fileTask) finishOther(at *posix.Cursor) error {
	dir, err := t.dir(at)
	if err != nil {
		return err
	}
	if t.Entry.Type() == posix.TypeSymlink {
		err = dir.Symlink(t.temp, t.Entry.Target)
	} else {
		err = dir.Mknod(t.temp, posix.TypeFIFO|t.attrs(t.Planned).PermAtFirst())
	}
	if err == nil {
		attrs := t.attrs(t.Planned)
		t.noteRestored(dir.Child(t.temp).Restore(attrs), attrs)
	}
	return err
}

func (t *fileTask) finishCompare(ctx context.Context, at *posix.Cursor) error {
	if err := t.compare.Open(at, t.Local); err != nil {
		return err
	}
	if err := t.compare.Finish(ctx); err != nil {
		return err
	}
	node := t.compare.File().Node()
	if !node.Has(t.attrs(t.Planned), t.there.Stat) {
		if t.Overwrite {
			return localfs.ErrDiffers
		}
		t.tally.Warn(t.root.PathOf(t.Local), errors.New("it has the right contents but other attributes; --overwrite restores them"))
	}
	// Reading the file has already renewed its atime.
	if t.Touch {
		if err := node.SetTimes(time.Time{}, true); err != nil {
			return err
		}
	}
	if t.syncedInBatch() {
		return nil
	}
	return t.compare.File().SyncIfAble() // whoever wrote the file may not have synced it
}

// Release closes the task's files. It removes the temporary file, unless that is to be renamed or a rerun can resume it.
func (t *fileTask) Release(at *posix.Cursor) {
	t.compare.Release()
	keep := t.Err == nil || !t.Done && report.IsStop(t.Err)
	if t.file != nil {
		keep = keep && t.annex == "" && t.journal.savePart(t.Planned, t.temp, *t.file, t.written)
		t.file.Release()
		t.file = nil
	}
	if !keep {
		t.discard(at)
	}
}

func (t *fileTask) discard(at *posix.Cursor) {
	if t.temp == "" || t.staged { // the job removes staged files when it ends
		return
	}
	dir, err := t.tempDir(at)
	if err != nil {
		return // without its directory, the file cannot have been made
	}
	if _, err := dir.Lstat(t.temp); err != nil {
		return
	}
	if err := dir.Remove(t.temp); err != nil {
		t.warnOfLeftover(pathname.Join(cmp.Or(t.annex, pathname.Parent(t.Local)), t.temp), err)
	}
}

func (g *getter) warnOfLeftover(local string, err error) {
	g.tally.Warn(g.root.PathOf(local), fmt.Errorf("this temporary file is left over: %w", err))
}
