package main

import (
	"context"
	"sync"
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/dev/simulation/plan"
)

// search runs the plans of consecutive seeds on several workers.
type search struct {
	program string
	workers int
	// It runs the seeds from first on, and stops after so many runs or failures. Zero sets no limit.
	first          uint64
	runs, failures int
	steps          int
	without        []plan.Op
	// found is called for each failure, with the worker that has found it. Several calls may overlap.
	found func(*worker, plan.Plan, plan.Result)
}

// totals is what a search has done.
type totals struct {
	runs, failures, calls int
	counts                map[string]int
	took                  time.Duration
}

// run searches until a limit is reached or ctx ends.
func (s search) run(ctx context.Context) (totals, error) {
	var mu sync.Mutex
	t, begun, began := totals{counts: map[string]int{}}, 0, time.Now()
	next := func() (seed uint64, ok bool) {
		mu.Lock()
		defer mu.Unlock()
		begun++
		return s.first + uint64(begun-1), ctx.Err() == nil && (s.runs == 0 || begun <= s.runs) && (s.failures == 0 || t.failures < s.failures)
	}
	count := func(r plan.Result) {
		mu.Lock()
		defer mu.Unlock()
		t.runs, t.calls = t.runs+1, t.calls+r.Calls
		if r.Failure != "" {
			t.failures++
		}
		for what, n := range r.Counts {
			t.counts[what] += n
		}
	}
	err := parallel.Try(s.workers, s.workers, func(int) error {
		w := &worker{program: s.program}
		defer w.stop()
		for seed, ok := next(); ok; seed, ok = next() {
			p := plan.Generate(seed, s.steps, s.without...)
			result, err := w.run(p)
			if err != nil {
				return err
			}
			count(result)
			if result.Failure != "" {
				s.found(w, p, result)
			}
		}
		return nil
	})
	t.took = time.Since(began)
	return t, err
}
