// Worker runs plans for the program simulate, which builds it with package steady. It reads one request after another, and answers each.
// It exits after a failure, since that may have left goroutines behind.
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"

	"nlda/internal/dev/simulation"
	"nlda/internal/dev/simulation/plan"
)

func main() {
	if err := serve(os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func serve(scratch string) error {
	if path := os.Getenv("SIMULATE_PROFILE"); path != "" {
		out, err := os.Create(path)
		if err != nil {
			return err
		} else if err := pprof.StartCPUProfile(out); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	in, out, trace := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout), bufio.NewWriter(os.Stderr)
	for {
		var request plan.Request
		if err := in.Decode(&request); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		answer := func(result plan.Result) error { return errors.Join(trace.Flush(), out.Encode(result)) }
		opts := simulation.Options{Dir: filepath.Join(scratch, "run"), Failed: func(result plan.Result) {
			if answer(result) != nil {
				os.Exit(1)
			}
			os.Exit(0)
		}}
		if request.Trace {
			opts.Trace = trace
		}
		if err := errors.Join(os.RemoveAll(opts.Dir), os.Mkdir(opts.Dir, 0o700)); err != nil {
			return err
		}
		if err := answer(simulation.Run(request.Plan, opts)); err != nil {
			return err
		}
		runtime.GC()
	}
}
