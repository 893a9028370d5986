// Package readback compares local files with archived ones, whose data it reads from the stripes.
package readback

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"nlda/internal/base/parallel"
	"nlda/internal/core/localfs"
	"nlda/internal/core/recall"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// Pair is a local file, and an archived one that it may be a copy of.
type Pair struct {
	Dir  posix.Dir
	Name string
	Stat posix.Stat
	tree.Node
	// Err says why the two are not known to be the same. A pair that has one already is passed over.
	Err error
	// Writing says that a process was seen to have the local file open for writing.
	Writing bool
}

const (
	// maxBytes is the data after which a batch is full, so that a put that is stopped has not much to compare again.
	maxBytes = 16 << 30
	// maxPasses bounds how often a file is followed to the stripes that gc has moved it to.
	maxPasses = 4
)

// Gauge measures a batch of pairs, whose directories must stay open until it has been compared.
type Gauge struct {
	files, dirs int
	bytes       int64
	last        posix.Dir
}

// Add counts a file, and reports whether the batch is now full.
func (g *Gauge) Add(dir posix.Dir, size int64) (full bool) {
	if dir != g.last {
		g.dirs++
	}
	g.files, g.bytes, g.last = g.files+1, g.bytes+size, dir
	return g.files >= localfs.NamesAtOnce || g.dirs >= localfs.FilesAhead || g.bytes >= maxBytes
}

// Compare compares the types, link targets and contents of some pairs, and then checks that each local file is still as its Stat says.
// With thorough, it also checks the parity. After an error no pair counts as compared.
func Compare(ctx context.Context, r recall.Reader, t *report.Tally, thorough bool, pairs []*Pair) error {
	var files []*Pair
	for _, p := range pairs {
		if p.Err == nil {
			p.Stat.Settle()
			p.Err = localfs.DiffersAt(p.Dir, p.Name, p.Stat, p.Entry)
		}
		if p.Err == nil && p.Entry.Type() == posix.TypeFile {
			files = append(files, p)
		}
	}
	// This is the order in which their data lies in the stripes.
	slices.SortStableFunc(files, func(a, b *Pair) int { return bytes.Compare(a.Entry.Version[:], b.Entry.Version[:]) })
	for pass := 1; len(files) > 0; pass++ {
		tasks := newTasks(files)
		pipeline := recall.Pipeline[*task]{Reader: r, Tally: t, Thorough: thorough, FinishSmall: compareSmall, Report: func([]*task) error { return nil }}
		err := pipeline.Run(ctx, func(yield func(*task, error) bool) {
			for _, t := range tasks {
				if !yield(t, nil) {
					return
				}
			}
		})
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		files = nil
		for _, t := range tasks {
			if t.Repacked != nil && pass < maxPasses {
				t.pair.Entry, files = t.Repacked, append(files, t.pair)
			} else {
				t.pair.Err = t.Err
			}
		}
	}
	Recheck(pairs)
	return nil
}

// Recheck fails each pair whose local file is no longer as its Stat says.
func Recheck(pairs []*Pair) {
	var runs [][]*Pair
	for _, p := range pairs {
		if n := len(runs); p.Err == nil && n > 0 && runs[n-1][0].Dir == p.Dir && len(runs[n-1]) < localfs.RunLength {
			runs[n-1] = append(runs[n-1], p)
		} else if p.Err == nil {
			runs = append(runs, []*Pair{p})
		}
	}
	parallel.For(len(runs), localfs.Workers, func(i int) {
		run, names := runs[i], make([]string, len(runs[i]))
		for i, p := range run {
			names[i] = p.Name
		}
		for i, now := range run[0].Dir.LstatAfresh(names, posix.Listing{}) {
			if run[i].Err = now.Err; now.Err == nil && !run[i].Stat.Same(now.Stat) {
				run[i].Err = localfs.ErrChanged
			}
		}
	})
}

// task compares the contents of one pair.
type task struct {
	recall.File
	pair    *Pair
	compare localfs.Comparer
}

func newTasks(pairs []*Pair) []*task {
	tasks, dirs := make([]*task, len(pairs)), map[posix.Dir]int{}
	for i, p := range pairs {
		if dirs[p.Dir] == 0 {
			dirs[p.Dir] = len(dirs) + 1
		}
		// The pipeline finishes small files together if their paths have the same directory.
		planned := tree.Planned{Node: p.Node, Local: fmt.Sprint(dirs[p.Dir], "/", p.Name)}
		tasks[i] = &task{recall.File{Planned: planned, To: p.Entry.Size, Small: recall.IsSmall(p.Entry)}, p, localfs.NewComparer(p.Stat)}
	}
	return tasks
}

func (t *task) Write(ctx context.Context, _ *posix.Cursor, offset int64, spans [][]byte) error {
	if t.Small {
		return nil
	} else if t.compare.File() == nil {
		err := t.compare.Open(posix.NewCursor(t.pair.Dir), t.pair.Name)
		if err == nil {
			t.pair.Writing, err = t.compare.File().BeingWritten(t.pair.Stat)
		}
		if err != nil {
			return err
		}
	}
	return t.compare.Write(ctx, offset, spans)
}

func (t *task) Finish(ctx context.Context, at *posix.Cursor) error {
	return t.Write(ctx, at, t.To, nil)
}

func (t *task) Release(*posix.Cursor) { t.compare.Release() }

func compareSmall(_ *posix.Cursor, tasks []*task) {
	names, stats, data := make([]string, len(tasks)), make([]posix.Stat, len(tasks)), make([][]byte, len(tasks))
	for i, t := range tasks {
		names[i], stats[i], data[i] = t.pair.Name, t.pair.Stat, t.Data
	}
	writing, errs := localfs.CompareAll(tasks[0].pair.Dir, names, stats, data)
	for i, t := range tasks {
		t.pair.Writing, t.Err = writing[i], errs[i]
	}
}
