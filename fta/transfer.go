package fta

import (
	"context"
	"io"

	"nlda/internal/core/selection"
	"nlda/internal/ops/contents"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
	"nlda/internal/ops/verify"
)

// Selection says which files a call works on, and what they are called on the other side. See [selection.Selection].
type Selection = selection.Selection

// PutOptions changes how files are stored. See [put.Options].
type PutOptions = put.Options

// GetOptions changes how files are recalled. See [get.Options].
type GetOptions = get.Options

// CatOptions chooses a range of each file. See [contents.CatOptions].
type CatOptions = contents.CatOptions

// SumOptions changes which files Sum covers, and what it calls them. See [contents.SumOptions].
type SumOptions = contents.SumOptions

// Sum is the SHA-256 of an archived file. See [contents.Sum].
type Sum = contents.Sum

// VerifyOptions changes what Verify checks. See [verify.Options].
type VerifyOptions = verify.Options

// Put stores local files and trees in the directory dest, which it makes if need be. When it returns nil, all of them
// are durable. Calling it again skips what is stored and unchanged, and continues a large file where it stopped.
// A source that is a symbolic link is stored as one, unless its path ends in a slash.
// If ctx is cancelled, it commits what it has read, and returns ErrUnavailable.
func (a *Archive) Put(ctx context.Context, sources []string, dest string, opts PutOptions) (Summary, error) {
	return put.Run(ctx, a.handle.Load(), sources, dest, opts)
}

// PutStream stores all that r gives as the file dest. The file appears only if r ends cleanly, and a stream cannot be
// resumed. After cancelling, one Read of r may still be under way. Of the options, Selection does not apply.
func (a *Archive) PutStream(ctx context.Context, r io.Reader, dest string, opts PutOptions) (Summary, error) {
	return put.Stream(ctx, a.handle.Load(), r, dest, opts)
}

// Get recalls files and trees into the local directory dest, which it makes if need be. A file appears under its name
// only when it is whole, authenticated and durable, and nothing is written outside dest. A local file with the same
// contents is left as it is. If ctx is cancelled, Get keeps what is done and returns ErrUnavailable; calling it again
// goes on from there.
//
// If dest's file system takes two of the names for one, as some do with upper and lower case, one is recalled and the other fails.
func (a *Archive) Get(ctx context.Context, sources []string, dest string, opts GetOptions) (Summary, error) {
	return get.Run(ctx, a.handle.Load(), sources, dest, opts)
}

// Cat writes the contents of regular files to w, one after the other. It reads only the cells that hold the range,
// and writes nothing that is not authenticated. If it fails partway through a file, it writes no more.
func (a *Archive) Cat(ctx context.Context, w io.Writer, sources []string, opts CatOptions) (Summary, error) {
	return contents.Cat(ctx, a.handle.Load(), w, sources, opts)
}

// Sum calls visit for each regular file in the sources, in byte order of Name. It gives the sum that was stored with
// a file, and reads the file only if there is none.
func (a *Archive) Sum(ctx context.Context, sources []string, opts SumOptions, visit func(Sum) error) (Summary, error) {
	return contents.Sums(ctx, a.handle.Load(), sources, opts, visit)
}

// Verify reads the sources' data and parity, checks every checksum and tag, the parity and any stored SHA-256, and records the
// defects that it finds. Damage that the parity makes up for is an Event but no error.
func (a *Archive) Verify(ctx context.Context, sources []string, opts VerifyOptions) (Summary, error) {
	return verify.Run(ctx, a.handle.Load(), sources, opts)
}
