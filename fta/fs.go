package fta

import (
	"context"

	"nlda/internal/ops/archivefs"
	"nlda/internal/ops/vfs"
)

// FS is a directory of an archive as an io/fs.FS. See [archivefs.FS].
type FS = archivefs.FS

// File is an open file or directory of an FS. It has ReadAt. See [archivefs.File].
type File = archivefs.File

// FSOptions changes what an FS shows, and how. See [archivefs.Options].
type FSOptions = archivefs.Options

// FSStats counts the work of an FS. See [archivefs.Stats].
type FSStats = archivefs.Stats

// FSSpace is the room for files in a directory. See [vfs.Space].
type FSSpace = vfs.Space

// ErrStale means that an open directory has been moved, or that gc has destroyed the version of a file that was open.
var ErrStale = vfs.ErrStale

// FS returns a directory of the archive as a file system, which works until ctx ends. Close it before the archive.
func (a *Archive) FS(ctx context.Context, opts FSOptions) (*FS, error) {
	return archivefs.New(ctx, a.calls(), opts)
}

// FS is Archive.FS for a caller. The file system follows changes to the config, the keyring and the catalog, so it can stay open for
// months.
func (m *Mover) FS(ctx context.Context, c Caller, opts FSOptions) (*FS, error) {
	return archivefs.New(ctx, vfs.Local(func(ctx context.Context) (vfs.Archive, func() error) { return m.mover.As(ctx, c) }), opts)
}

func (a *Archive) calls() vfs.Local {
	return func(context.Context) (vfs.Archive, func() error) { return a.handle.Load(), func() error { return nil } }
}
