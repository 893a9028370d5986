// Package contents gives the contents of archived files to the caller, as a stream or as SHA-256 sums.
package contents

import (
	"context"
	"fmt"
	"io"

	"nlda/internal/base/fault"
	"nlda/internal/core/access"
	"nlda/internal/core/extent"
	"nlda/internal/core/recall"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// Archive is what this package needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	Tree() tree.View
	User() access.User
	Reader() recall.Reader
}

// CatOptions chooses the range of each file that Archive.Cat writes.
type CatOptions struct {
	report.Watch
	Offset int64
	// Length is the most bytes to write of each file. If it is nil, all from Offset on is written.
	Length *int64
	// NoRepair is as in GetOptions.
	NoRepair bool
	// NoGlob takes each source literally. Without it, a source that does not exist is tried as a glob.
	NoGlob bool
}

// Cat writes the contents of regular files to w, one after the other. It reads only the cells that hold the range,
// and writes nothing that is not authenticated. If it fails partway through a file, it writes no more.
func Cat(ctx context.Context, a Archive, w io.Writer, sources []string, opts CatOptions) (report.Summary, error) {
	if opts.Offset < 0 || opts.Length != nil && *opts.Length < 0 {
		return report.Summary{}, fault.Errorf(fault.Invalid, "an offset or length cannot be negative")
	}
	t := report.NewTally(opts.Watch)
	return t.Result(ctx, a.Tree().EachMatch(ctx, t, sources, tree.Globbing{Never: opts.NoGlob}, func(n tree.Node) error {
		if n.Entry.Type() != posix.TypeFile {
			return fmt.Errorf("%s is a %s, and has no contents to print", n.Path, posix.TypeName(n.Entry.Mode))
		}
		if err := a.User().MayRead(n.Entry); err != nil {
			t.Fail(n.Path, err)
			return nil
		}
		from, to := min(opts.Offset, n.Entry.Size), n.Entry.Size
		if opts.Length != nil {
			to = from + min(*opts.Length, to-from)
		}
		out := extent.NewStreamer(w, from)
		err := a.Reader().Stream(ctx, t, n, out, to, !opts.NoRepair)
		t.Add(report.Summary{Bytes: out.Offset() - from})
		if err != nil {
			return fmt.Errorf("%s: %w", n.Path, err)
		}
		t.Event(report.Event{Kind: report.EventDone, Path: n.Path, Size: n.Entry.Size})
		return nil
	}))
}
