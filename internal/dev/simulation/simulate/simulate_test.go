package main

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"nlda/internal/dev/simulation/plan"
	"nlda/internal/dev/simulation/steady"
	"nlda/internal/dev/treetest"
)

func TestEveryBugCanBePlanted(t *testing.T) {
	for _, bug := range plantedBugs {
		if _, err := steady.NewOverlay(t.Context(), bug.edits...); err != nil {
			t.Errorf("%s: %v", bug.name, err)
		}
	}
}

func TestSimulation(t *testing.T) {
	if testing.Short() {
		t.Skip("the worker has one thread, so the race detector has nothing to see")
	}
	program, err := buildWorker(t.Context(), t.TempDir())
	treetest.Must(t, err)
	start := func(t *testing.T) func(plan.Plan) plan.Result {
		w := &worker{program: program}
		t.Cleanup(w.stop)
		return func(p plan.Plan) plan.Result {
			result, err := w.run(p)
			treetest.Must(t, err)
			return result
		}
	}

	t.Run("ASeedReplays", func(t *testing.T) {
		t.Parallel()
		// The two workers take the seeds in opposite orders, so that nothing which an earlier run has left can play a part.
		seeds, digests := []uint64{1, 2, 3, 4, 5, 6, 7, 8}, map[uint64]uint64{}
		first, second := start(t), start(t)
		for _, seed := range seeds {
			digests[seed] = first(plan.Generate(seed, stepsInPlan)).Digest
		}
		for _, seed := range slices.Backward(seeds) {
			if again := second(plan.Generate(seed, stepsInPlan)).Digest; again != digests[seed] || again == digests[seed+1] {
				t.Errorf("seed %d gave the digest %x and then %x; the next seed gave %x", seed, digests[seed], again, digests[seed+1])
			}
		}
	})

	cases, err := filepath.Glob("testdata/*.plan")
	if len(cases) == 0 {
		t.Fatalf("there are no cases: %v", err)
	}
	for _, path := range cases {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			text, err := os.ReadFile(path)
			treetest.Must(t, err)
			p, err := plan.Parse(text)
			treetest.Must(t, err)
			// A change to the code moves the calls that the faults strike. So the case is also run with other timings, and with its
			// faults a little earlier and later.
			run := start(t)
			for variant := range 12 {
				q := p.Varied(variant)
				if failure := run(q).Failure; failure != "" {
					t.Fatalf("%s\n%s", failure, q.Text())
				}
			}
		})
	}
}
