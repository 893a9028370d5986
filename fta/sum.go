package fta

import (
	"cmp"
	"context"
	"hash"
	"strings"

	sha256 "github.com/minio/sha256-simd"

	"nlda/internal/base/spill"
	"nlda/internal/core/extent"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
)

// SumOptions changes which files Sum covers, and what it calls them.
type SumOptions struct {
	selection.Selection
	report.Watch
}

// Sum is the SHA-256 of an archived file.
type Sum struct {
	Path string
	// Name is where Get, with the same Selection, would put the file below its destination.
	Name   string
	SHA256 [sha256.Size]byte
}

// Sum calls visit for each regular file in the sources, in byte order of Name. It gives the sum that was stored with
// a file, and reads the file only if there is none.
func (a *Archive) Sum(ctx context.Context, sources []string, opts SumOptions, visit func(Sum) error) (report.Summary, error) {
	t := report.NewTally(opts.Watch)
	return t.Result(ctx, a.sum(ctx, t, sources, opts.Selection, visit))
}

type sumTask struct {
	streamTask
	hash hash.Hash
}

func (a *Archive) sum(ctx context.Context, t *report.Tally, named []string, sel selection.Selection, visit func(Sum) error) error {
	all, err := a.findSources(ctx, t, named, sel)
	if err != nil {
		return err
	}
	defer all.Close()
	unknown, sums := newPlan(), spill.NewSorter(spill.Budget)
	defer unknown.close()
	defer sums.Close()
	found := func(f planned, sum []byte) error {
		t.Event(report.Event{Kind: report.EventDone, Path: f.path, Size: f.entry.Size})
		name := cmp.Or(f.local, f.entry.Name)
		return sums.Add([]byte(name), []byte(string(sum)+name+"\x00"+f.path))
	}

	err = a.walkSources(ctx, t, all, func(f planned, _ bool) error {
		switch {
		case f.entry.Type() != posix.TypeFile:
			return nil
		case f.entry.SHA256 != nil:
			return found(f, f.entry.SHA256)
		}
		return unknown.add(f)
	})
	if err != nil {
		return err
	}
	t.Meter().PublishTotal(unknown.bytes)
	r := recall[*sumTask]{Archive: a, tally: t, report: func(tasks []*sumTask) error {
		for _, task := range tasks {
			if task.done && task.err != nil {
				t.Fail(task.path, task.err)
			} else if task.done {
				t.Add(report.Summary{Bytes: task.entry.Size - task.entry.Holes})
				if err := found(task.planned, task.hash.Sum(nil)); err != nil {
					return err
				}
			}
		}
		return nil
	}}
	err = r.run(ctx, tasksOf(unknown, func(f planned) *sumTask {
		h := sha256.New()
		return &sumTask{streamTask{transfer{planned: f, to: f.entry.Size}, extent.NewStreamer(h, 0)}, h}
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
