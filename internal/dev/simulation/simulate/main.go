// Simulate searches for plans on which the archive breaks a promise, and replays them. See docs/simulation.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"nlda/internal/dev/simulation/plan"
)

// stepsInPlan is the length of the plan that a seed stands for.
const stepsInPlan = 100

var (
	duration = flag.Duration("time", 0, "stop searching after this long")
	runs     = flag.Int("runs", 0, "stop searching after so many runs")
	failures = flag.Int("failures", 1, "stop searching after so many failures; 0 for no limit")
	first    = flag.Uint64("from", uint64(time.Now().Unix()%1e6)*1e6, "the first seed to search")
	workers  = flag.Int("workers", runtime.NumCPU(), "how many runs to make at once")
	without  = flag.String("without", "", "leave these ops, with commas between, out of the plans")
	shrink   = flag.Duration("shrink", 2*time.Minute, "spend at most this long on shrinking a plan that fails")
	replay   = flag.String("replay", "", "run one seed, or the plan in a file")
	trace    = flag.Bool("trace", false, "with -replay, print each step and each call to a store")
	bugs     = flag.String("bugs", "", "plant each bug whose name starts with this, or all for \"all\", and see that a search finds it")
)

func main() {
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := simulate(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "simulate:", err)
		os.Exit(1)
	}
}

func simulate(ctx context.Context) error {
	dir, err := filepath.Abs("bin/simulate") // which is kept, to spare the next call the linking
	if err == nil {
		err = os.MkdirAll(dir, 0o777)
	}
	if err != nil {
		return err
	}
	program, err := buildWorker(ctx, dir)
	switch {
	case err != nil:
		return err
	case *replay != "":
		return replayOne(program, *replay)
	case *bugs != "":
		return findPlantedBugs(ctx, program, strings.TrimPrefix(*bugs, "all"))
	}
	if *duration > 0 {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, *duration)
		defer cancel()
	}
	s := search{program: program, workers: *workers, first: *first, runs: *runs, failures: *failures, steps: stepsInPlan, without: leftOut()}
	s.found = func(w *worker, p plan.Plan, r plan.Result) { fmt.Print(describe(w, p, r, *shrink)) }
	t, err := s.run(ctx)
	for _, what := range slices.Sorted(maps.Keys(t.counts)) {
		fmt.Printf("%s %d, ", what, t.counts[what])
	}
	fmt.Printf("\n%d runs from seed %d, with %d calls to the stores, in %s: %.1f runs a second\n",
		t.runs, s.first, t.calls, t.took.Round(time.Second), float64(t.runs)/t.took.Seconds())
	if err == nil && t.failures > 0 {
		err = fmt.Errorf("%d runs failed", t.failures)
	}
	return err
}

func leftOut() (ops []plan.Op) {
	for name := range strings.SplitSeq(*without, ",") {
		ops = append(ops, plan.Op(name))
	}
	return ops
}

// describe returns a failure and, if there is time to shrink it, the text of a short plan that has one of the same kind.
func describe(w *worker, p plan.Plan, r plan.Result, limit time.Duration) string {
	comment := func(text string) string { return "# " + strings.ReplaceAll(text, "\n", "\n# ") + "\n" }
	text := comment(fmt.Sprintf("seed %d: %s", p.Site.Seed, r.Failure))
	if limit > 0 && w.trace == nil {
		p, r = w.shrink(p, r, limit)
		text += comment(fmt.Sprintf("in %d steps: %s", len(p.Steps), r.Failure)) + string(p.Text())
	}
	return text
}

func replayOne(program, what string) error {
	var p plan.Plan
	seed, notSeed := strconv.ParseUint(what, 10, 64)
	if notSeed == nil {
		p = plan.Generate(seed, stepsInPlan, leftOut()...)
	} else if text, err := os.ReadFile(what); err != nil {
		return err
	} else if p, err = plan.Parse(text); err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	w := &worker{program: program}
	defer w.stop()
	if *trace {
		w.trace = os.Stdout
	}
	result, err := w.run(p)
	if err != nil || result.Failure == "" {
		fmt.Printf("%d calls to the stores, with the digest %016x\n", result.Calls, result.Digest)
		return err
	}
	fmt.Print(describe(w, p, result, *shrink))
	return errors.New("the run failed")
}
