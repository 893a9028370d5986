package contents

import (
	"cmp"
	"context"
	"hash"
	"strings"

	sha256 "github.com/minio/sha256-simd"

	"nlda/internal/base/spill"
	"nlda/internal/core/extent"
	"nlda/internal/core/recall"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// SumOptions changes which files Archive.Sum covers, and what it calls them.
type SumOptions struct {
	selection.Selection
	report.Watch
}

// Sum is the SHA-256 of an archived file.
type Sum struct {
	Path string
	// Name is where Archive.Get, with the same Selection, would put the file below its destination.
	Name   string
	SHA256 [sha256.Size]byte
}

// Sums calls visit for each regular file in the sources, in byte order of Name. It gives the sum that was stored with
// a file, and reads the file only if there is none.
func Sums(ctx context.Context, a Archive, sources []string, opts SumOptions, visit func(Sum) error) (report.Summary, error) {
	t := report.NewTally(opts.Watch)
	return t.Result(ctx, sumFiles(ctx, a, t, sources, opts.Selection, visit))
}

type sumTask struct {
	*recall.StreamTask
	hash hash.Hash
}

func sumFiles(ctx context.Context, a Archive, t *report.Tally, named []string, sel selection.Selection, visit func(Sum) error) error {
	all, err := a.Tree().FindSources(ctx, t, named, sel)
	if err != nil {
		return err
	}
	defer all.Close()
	unknown, sums := tree.NewPlan(), spill.NewSorter(spill.Budget)
	defer unknown.Close()
	defer sums.Close()
	found := func(f tree.Planned, sum []byte) error {
		t.Event(report.Event{Kind: report.EventDone, Path: f.Path, Size: f.Entry.Size})
		name := cmp.Or(f.Local, f.Entry.Name)
		return sums.Add([]byte(name), []byte(string(sum)+name+"\x00"+f.Path))
	}

	err = a.Tree().WalkSources(ctx, t, all, func(f tree.Planned, _ bool) error {
		switch {
		case f.Entry.Type() != posix.TypeFile:
			return nil
		case f.Entry.SHA256 != nil:
			return found(f, f.Entry.SHA256)
		}
		return unknown.Add(f)
	})
	if err != nil {
		return err
	}
	t.Meter().PublishTotal(unknown.DataSize())
	r := recall.Pipeline[*sumTask]{Reader: a.Reader(), Tally: t, Report: func(tasks []*sumTask) error {
		for _, task := range tasks {
			if task.Done && task.Err != nil {
				t.Fail(task.Path, task.Err)
			} else if task.Done {
				t.Add(report.Summary{Bytes: task.Entry.Size - task.Entry.Holes})
				if err := found(task.Planned, task.hash.Sum(nil)); err != nil {
					return err
				}
			}
		}
		return nil
	}}
	err = r.Run(ctx, recall.TasksOf(unknown, func(f tree.Planned) *sumTask {
		h := sha256.New()
		return &sumTask{recall.NewStreamTask(f, extent.NewStreamer(h, 0), f.Entry.Size), h}
	}))
	if err != nil {
		return err
	}

	for value, err := range sums.Values() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		name, path, _ := strings.Cut(string(value[sha256.Size:]), "\x00")
		if err := visit(Sum{path, name, [sha256.Size]byte(value)}); err != nil {
			return err
		}
	}
	return nil
}
