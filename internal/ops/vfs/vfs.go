// Package vfs has the calls on which a file system is built: looking up a path, listing a directory by pages, and reading any range of an
// open file. No call leaves state behind, so each can go to another daemon, and be repeated there.
package vfs

import (
	"context"
	"errors"
	"io"

	"nlda/internal/core/access"
	"nlda/internal/core/recall"
	"nlda/internal/core/report"
	"nlda/internal/ops/health"
)

// Archive is what this package needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	health.Archive
	User() access.User
	Reader() recall.Reader
}

// ErrStale means that what was opened is no longer where it was, or no longer exists.
var ErrStale = errors.New("it has changed since it was opened")

// Source makes this package's calls, in this process or through daemons. Paths are never globs, and links in them are not followed.
type Source interface {
	// Trail describes the root and each file on the way to a path, as far as they exist.
	Trail(ctx context.Context, path string) (Trail, error)
	// OpenPath is Trail, and also opens what is at the path, if the user may read that. For a directory, page is empty or Opened.Next.
	OpenPath(ctx context.Context, path string, page []byte, watch report.Watch) (Opened, error)
	// ReadRange writes a range of an open file to w, with zeros for its holes. It reads only the cells that hold the range, and writes
	// nothing that is not authenticated. Like PieceAt, it may return a ticket to use from now on.
	ReadRange(ctx context.Context, w io.Writer, r Range, watch report.Watch) (renewed Ticket, err error)
	// PieceAt describes the piece of an open file that holds an offset.
	PieceAt(ctx context.Context, t Ticket, offset int64) (p Piece, renewed Ticket, err error)
	// Space returns the room for files at a path.
	Space(ctx context.Context, path string) (Space, error)
}

// Local is the Source for an archive that this process has open. It returns the archive for one call, and what to call after that.
type Local func(context.Context) (a Archive, release func() error)

// call runs do, whose results cannot be trusted if release fails.
func (l Local) call(ctx context.Context, do func(Archive) error) error {
	a, release := l(ctx)
	err := do(a)
	return errors.Join(report.ExplainStop(ctx, err), release())
}

// Trail implements Source.
func (l Local) Trail(ctx context.Context, path string) (t Trail, err error) {
	err = l.call(ctx, func(a Archive) (err error) { t, err = trailTo(ctx, a, path); return err })
	return t, err
}

// OpenPath implements Source.
func (l Local) OpenPath(ctx context.Context, path string, page []byte, watch report.Watch) (o Opened, err error) {
	err = l.call(ctx, func(a Archive) (err error) { o, err = openPath(ctx, a, path, page, watch); return err })
	return o, err
}

// ReadRange implements Source.
func (l Local) ReadRange(ctx context.Context, w io.Writer, r Range, watch report.Watch) (renewed Ticket, err error) {
	err = l.call(ctx, func(a Archive) (err error) { renewed, err = readRange(ctx, a, w, r, watch); return err })
	return renewed, err
}

// PieceAt implements Source.
func (l Local) PieceAt(ctx context.Context, t Ticket, offset int64) (p Piece, renewed Ticket, err error) {
	err = l.call(ctx, func(a Archive) (err error) { p, renewed, err = pieceAt(ctx, a, t, offset); return err })
	return p, renewed, err
}

// Space implements Source.
func (l Local) Space(ctx context.Context, path string) (s Space, err error) {
	err = l.call(ctx, func(a Archive) (err error) { s, err = spaceAt(ctx, a, path); return err })
	return s, err
}
