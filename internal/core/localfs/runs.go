package localfs

import (
	"iter"

	"nlda/internal/base/parallel"
	"nlda/internal/core/pathname"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// EachRun divides items into short runs that lie in one directory each, and calls f for many runs at once. local returns an item's
// path below root, and f gets a cursor of its own there.
func EachRun[T any](root posix.Dir, items []T, local func(T) string, f func(*posix.Cursor, []T)) {
	var runs [][]T
	workers, length := Workers, RunLength
	if len(items) > Workers && root != (posix.Dir{}) && root.IsLocal() {
		workers, length = min(Workers, localWorkers), localRunLength
	}
	for longest := min(length, len(items)/workers+1); len(items) > 0; {
		dir, n := pathname.Parent(local(items[0])), 1
		for n < min(len(items), longest) && pathname.Parent(local(items[n])) == dir {
			n++
		}
		runs, items = append(runs, items[:n]), items[n:]
	}
	parallel.For(len(runs), workers, func(i int) {
		cursor := posix.NewCursor(root)
		defer cursor.Close()
		f(cursor, runs[i])
	})
}

// Runs yields the files of a plan in short runs that lie in one directory each.
func Runs(plan *tree.Plan) iter.Seq2[[]tree.Planned, error] {
	return func(yield func([]tree.Planned, error) bool) {
		var run []tree.Planned
		for f, err := range plan.All() {
			if err != nil {
				yield(nil, err)
				return
			}
			if len(run) == RunLength || len(run) > 0 && pathname.Parent(run[0].Local) != pathname.Parent(f.Local) {
				if !yield(run, nil) {
					return
				}
				run = nil
			}
			run = append(run, f)
		}
		if len(run) > 0 {
			yield(run, nil)
		}
	}
}
