// Package parallel runs the iterations of a loop, or the steps of a walk, on several goroutines.
package parallel

import (
	"context"
	"iter"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// For calls f(0) to f(n-1) on at most workers goroutines, including the caller's, and returns when all calls have ended.
func For(n, workers int, f func(i int)) {
	var next atomic.Int64
	work := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			f(i)
		}
	}
	var wg sync.WaitGroup
	for range min(n, workers) - 1 {
		wg.Go(work)
	}
	work()
	wg.Wait()
}

// Try is For with a body that can fail. After a failure no more iterations start, and that failure is returned.
func Try(n, workers int, f func(i int) error) error {
	var first atomic.Pointer[error]
	For(n, workers, func(i int) {
		if first.Load() != nil {
			return
		}
		if err := f(i); err != nil {
			first.CompareAndSwap(nil, &err)
		}
	})
	if err := first.Load(); err != nil {
		return *err
	}
	return nil
}

// Each is like Try, but for the items of a sequence, which it reads in order on the caller's goroutine. An error from the
// sequence also ends the loop.
func Each[T any](items iter.Seq2[T, error], workers int, f func(T) error) error {
	group, failed := errgroup.WithContext(context.Background())
	group.SetLimit(workers)
	for item, err := range items {
		if failed.Err() != nil {
			break
		}
		group.Go(func() error {
			if err != nil || failed.Err() != nil {
				return err
			}
			return f(item)
		})
		if err != nil {
			break
		}
	}
	return group.Wait()
}
