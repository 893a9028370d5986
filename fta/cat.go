package fta

import (
	"context"
	"fmt"
	"io"

	"nlda/internal/base/fault"
	"nlda/internal/core/extent"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// CatOptions chooses a range of each file.
type CatOptions struct {
	report.Watch
	Offset int64
	// Length is the most bytes to write. If nil, all from Offset on.
	Length *int64
	// NoRepair is as in GetOptions.
	NoRepair bool
	// NoGlob takes each source for a name, even if there is none such.
	NoGlob bool
}

// Cat writes the contents of regular files to w, one after the other. It reads only the cells that hold the range,
// and writes nothing that is not authenticated. If it fails partway through a file, it writes no more.
func (a *Archive) Cat(ctx context.Context, w io.Writer, sources []string, opts CatOptions) (report.Summary, error) {
	if opts.Offset < 0 || opts.Length != nil && *opts.Length < 0 {
		return report.Summary{}, fault.Errorf(fault.Invalid, "an offset or length cannot be negative")
	}
	t := report.NewTally(opts.Watch)
	return t.Result(ctx, a.each(ctx, t, sources, globbing{never: opts.NoGlob}, func(n node) error {
		if n.entry.Type() != posix.TypeFile {
			return fmt.Errorf("%s is a %s, and has no contents to print", n.path, posix.TypeName(n.entry.Mode))
		}
		if err := a.user.MayRead(n.entry); err != nil {
			t.Fail(n.path, err)
			return nil
		}
		from, to := min(opts.Offset, n.entry.Size), n.entry.Size
		if opts.Length != nil {
			to = from + min(*opts.Length, to-from)
		}
		out := extent.NewStreamer(w, from)
		err := a.stream(ctx, t, n, out, to, !opts.NoRepair)
		t.Add(report.Summary{Bytes: out.Offset() - from})
		if err != nil {
			return fmt.Errorf("%s: %w", n.path, err)
		}
		t.Event(report.Event{Kind: report.EventDone, Path: n.path, Size: n.entry.Size})
		return nil
	}))
}

// stream writes a file from where out is up to an offset, and follows its data if a repack moves that meanwhile.
func (a *Archive) stream(ctx context.Context, t *report.Tally, n node, out *extent.Streamer, to int64, heal bool) error {
	for pass := 1; ; pass++ {
		c := &streamTask{transfer: transfer{planned: planned{node: n}, from: out.Offset(), to: to}, out: out}
		r := recall[*streamTask]{Archive: a, tally: t, heal: heal, report: func([]*streamTask) error { return c.err }}
		err := r.run(ctx, func(yield func(*streamTask, error) bool) { yield(c, nil) })
		if c.repacked == nil || pass == maxPasses {
			return err
		}
		n.entry = c.repacked
	}
}

// streamTask sends a file's bytes to a stream.
type streamTask struct {
	transfer
	out *extent.Streamer
}

func (t *streamTask) write(ctx context.Context, _ *posix.Cursor, offset int64, spans [][]byte) error {
	return t.out.Write(ctx, offset, spans)
}

func (t *streamTask) finish(ctx context.Context, _ *posix.Cursor) error {
	return t.out.Write(ctx, t.to, nil)
}

func (t *streamTask) release(*posix.Cursor) {}
