package get

import (
	"errors"
	"fmt"
	"io/fs"

	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

var (
	errNoFirst = errors.New("another name of the same file could not be recalled")
	errNoLink  = errors.New("it cannot be linked to its other names")
)

// linkAll makes those hard links of a batch whose first names are in place.
func (g *getter) linkAll(tasks []*fileTask) {
	var links []*fileTask
	for _, t := range tasks {
		switch {
		case t.action != actLink || !t.Done:
		case !t.first.Done: // the get was cancelled before that
			t.Done = false
		case t.Err != nil || t.first.Err != nil:
		case t.linkedAlready():
			t.action = actSkip
		case !g.DryRun:
			links = append(links, t)
		}
	}
	g.eachRun(links, func(to *posix.Cursor, run []*fileTask) {
		from := posix.NewCursor(g.root.Dir)
		defer from.Close()
		for _, t := range run {
			t.Err = t.link(from, to)
		}
	})
}

// link makes the task's name a hard link to the file's first name.
func (t *fileTask) link(from, to *posix.Cursor) error {
	source, err := t.first.dir(from)
	if err != nil {
		return err
	}
	dir, err := t.dir(to)
	if err != nil {
		return err
	}
	_, first := pathname.Split(t.first.Local)
	_, name := pathname.Split(t.Local)
	if t.there == nil {
		if err = t.archive.CheckMayWrite(); err != nil {
			return err
		} else if err = dir.Link(name, source, first); err == nil || errors.Is(err, fs.ErrExist) {
			return err
		}
		return fmt.Errorf("%w: %w", errNoLink, err)
	}
	t.temp = t.journal.tempName(t.Planned)
	if err := dir.Link(t.temp, source, first); err != nil {
		return fmt.Errorf("%w: %w", errNoLink, err)
	}
	if err = t.archive.CheckMayWrite(); err == nil {
		err = dir.Rename(t.temp, name, true)
	}
	// A rename does nothing if both names are already the same file, so the temporary name may still exist.
	t.discard(to)
	return err
}

// inheritFailure returns the error of a link whose first name has been settled, and is not in place.
func (t *fileTask) inheritFailure() error {
	first := t.first
	if !first.retried && (t.sameInode(first) || report.IsStoreError(first.Err)) {
		return first.Err
	}
	t.Flags |= first.Flags & knownToDiffer
	return errNoFirst
}

// linkedAlready reports whether the task's name is already a link to the first name's file, and that file is not being replaced.
func (t *fileTask) linkedAlready() bool { return t.first.action != actCreate && t.sameInode(t.first) }
