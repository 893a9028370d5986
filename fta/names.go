package fta

import (
	"context"

	"nlda/internal/core/quota"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
)

// FileType is the kind of an archived file.
type FileType = list.FileType

// Info describes an archived file. See [list.Info].
type Info = list.Info

// ListOptions changes what List visits. See [list.Options].
type ListOptions = list.Options

// Usage is the size of a tree. See [list.Usage].
type Usage = list.Usage

// Trashed is something in the trash. See [list.Trashed].
type Trashed = list.Trashed

// The values of FileType.
const (
	TypeFile    = list.TypeFile
	TypeDir     = list.TypeDir
	TypeSymlink = list.TypeSymlink
	TypeFIFO    = list.TypeFIFO
)

// Terms are the quota and the lifetime of a directory and all below it. See [quota.Terms].
type Terms = quota.Terms

// RemoveOptions changes what Remove removes. See [edit.RemoveOptions].
type RemoveOptions = edit.RemoveOptions

// UndeleteOptions changes what Undelete brings back, and where. See [edit.UndeleteOptions].
type UndeleteOptions = edit.UndeleteOptions

// MoveOptions changes where Move puts its sources. See [edit.MoveOptions].
type MoveOptions = edit.MoveOptions

// ChangeOptions changes which files Chmod and Chown change. See [edit.ChangeOptions].
type ChangeOptions = edit.ChangeOptions

// Owner is what Chown sets. See [edit.Owner].
type Owner = edit.Owner

// List calls visit for each source that is a file, and for the entries of each that is a directory, in byte order
// of their names. An error from visit ends the call.
func (a *Archive) List(ctx context.Context, sources []string, opts ListOptions, visit func(Info) error) error {
	return list.Files(ctx, a.handle.Load(), sources, opts, visit)
}

// Stat describes the file at a path, which is never taken as a glob.
func (a *Archive) Stat(ctx context.Context, path string) (Info, error) {
	return list.Stat(ctx, a.handle.Load(), path)
}

// Usage calls visit with the size of each source. It reads one record for each directory, and none for a file.
func (a *Archive) Usage(ctx context.Context, sources []string, watch Watch, visit func(Usage) error) error {
	return list.Sizes(ctx, a.handle.Load(), sources, watch, visit)
}

// ListTrash calls visit for all that is in the trash at or below the sources. It goes into a directory that is itself in the
// trash only if opts.Recursive is set.
func (a *Archive) ListTrash(ctx context.Context, sources []string, opts ListOptions, visit func(Trashed) error) error {
	return list.Trash(ctx, a.handle.Load(), sources, opts, visit)
}

// ListTerms calls visit for each directory at or below the sources that has a quota or a lifetime, in order of path. It reads no file's entry.
func (a *Archive) ListTerms(ctx context.Context, sources []string, watch Watch, visit func(Info) error) error {
	return list.Terms(ctx, a.handle.Load(), sources, watch, visit)
}

// Mkdir makes directories and their parents. One that exists is no error.
func (a *Archive) Mkdir(ctx context.Context, paths ...string) error {
	return put.Mkdir(ctx, a.handle.Load(), paths...)
}

// Remove moves files, and directories with all that is in them, to the trash. A name that is in the trash is not tried as a
// glob, so calling it twice removes nothing more.
func (a *Archive) Remove(ctx context.Context, sources []string, opts RemoveOptions) (Summary, error) {
	return edit.Remove(ctx, a.handle.Load(), sources, opts)
}

// Undelete brings files and directories back from the trash, and makes the directories above them if need be.
func (a *Archive) Undelete(ctx context.Context, sources []string, opts UndeleteOptions) (Summary, error) {
	return edit.Undelete(ctx, a.handle.Load(), sources, opts)
}

// Move moves files and directories into the directory dest, which it makes if need be. It copies no data. A file that is
// in the way goes to the trash; a directory is never replaced.
func (a *Archive) Move(ctx context.Context, sources []string, dest string, opts MoveOptions) (Summary, error) {
	return edit.Move(ctx, a.handle.Load(), sources, dest, opts)
}

// Chmod changes modes. It takes what chmod does, such as 640 or g+rX,o-rwx. It leaves symbolic links alone.
func (a *Archive) Chmod(ctx context.Context, change string, sources []string, opts ChangeOptions) (Summary, error) {
	return edit.Chmod(ctx, a.handle.Load(), change, sources, opts)
}

// Chown changes owners and groups. A file that gets another of either loses its set-id bits and capabilities.
func (a *Archive) Chown(ctx context.Context, to Owner, sources []string, opts ChangeOptions) (Summary, error) {
	return edit.Chown(ctx, a.handle.Load(), to, sources, opts)
}

// SetTerms changes the quota and the lifetime of a directory, and returns the result. change may be called more than once.
func (a *Archive) SetTerms(ctx context.Context, path string, change func(*Terms)) (Terms, error) {
	return edit.SetTerms(ctx, a.handle.Load(), path, change)
}
