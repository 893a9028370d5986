package recall

import (
	"context"

	"nlda/internal/core/extent"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// Stream writes a file's bytes to out, from out's current offset up to the offset to. If gc repacks the data meanwhile, Stream
// continues from the new stripes, unless the node has no path.
func (r Reader) Stream(ctx context.Context, t *report.Tally, n tree.Node, out *extent.Streamer, to int64, heal bool) error {
	for pass := 1; ; pass++ {
		c := NewStreamTask(tree.Planned{Node: n}, out, to)
		p := Pipeline[*StreamTask]{Reader: r, Tally: t, Heal: heal, mayStall: true, Report: func([]*StreamTask) error { return c.Err }}
		err := p.Run(ctx, func(yield func(*StreamTask, error) bool) { yield(c, nil) })
		if c.Repacked == nil || pass == maxRepacks {
			return err
		}
		n.Entry = c.Repacked
	}
}

// StreamTask sends a file's bytes to a stream.
type StreamTask struct {
	File
	out *extent.Streamer
}

// NewStreamTask returns a task that writes a file's bytes to out, from out's current offset up to the offset to.
func NewStreamTask(f tree.Planned, out *extent.Streamer, to int64) *StreamTask {
	return &StreamTask{File: File{Planned: f, From: out.Offset(), To: to}, out: out}
}

// Write passes data on to the stream.
func (t *StreamTask) Write(ctx context.Context, _ *posix.Cursor, offset int64, spans [][]byte) error {
	return t.out.Write(ctx, offset, spans)
}

// Finish writes the zeros of a hole at the end of the range, if there is one.
func (t *StreamTask) Finish(ctx context.Context, _ *posix.Cursor) error {
	return t.out.Write(ctx, t.To, nil)
}

// Release has nothing to free.
func (t *StreamTask) Release(*posix.Cursor) {}

// maxRepacks bounds how often a stream follows its file to new stripes.
const maxRepacks = 4
