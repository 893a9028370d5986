// Package parallel runs the iterations of a loop on several goroutines.
package parallel

import (
	"sync"
	"sync/atomic"
)

// For calls f(0) to f(n-1) on at most the given number of goroutines, the caller's among them, and waits.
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
