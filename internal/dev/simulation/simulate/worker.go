package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"

	"nlda/internal/dev/simulation/plan"
	"nlda/internal/dev/simulation/steady"
)

// scratchDir makes a directory in memory, where the local files of a run are quickest and are always listed in the same order.
func scratchDir() (string, error) {
	// All have names of one length, since jobs store their paths.
	for {
		dir := fmt.Sprintf("/dev/shm/fta-simulate-%016x", time.Now().UnixNano())
		if err := os.Mkdir(dir, 0o700); !os.IsExist(err) {
			return dir, err
		}
	}
}

// buildWorker builds the worker in a directory, with some more edits to the archive's source.
func buildWorker(ctx context.Context, dir string, edits ...steady.Edit) (program string, err error) {
	overlay, err := steady.NewOverlay(ctx, edits...)
	if err != nil {
		return "", err
	}
	return overlay.Build(ctx, "nlda/internal/dev/simulation/worker", dir)
}

// worker runs plans in a child process, which it starts again whenever that has ended.
type worker struct {
	program string
	// trace, if not nil, gets the trace of each run.
	trace io.Writer

	dir      string
	process  *exec.Cmd
	requests io.WriteCloser
	answers  *json.Decoder
	stderr   bytes.Buffer
}

func (w *worker) start() (err error) {
	if w.dir, err = scratchDir(); err != nil {
		return err
	}
	cmd := exec.Command(w.program, w.dir)
	w.stderr.Reset()
	cmd.Env, cmd.Stderr = append(os.Environ(), steady.Environment...), &w.stderr
	if w.trace != nil {
		cmd.Stderr = w.trace
	}
	if w.requests, err = cmd.StdinPipe(); err != nil {
		return err
	}
	answers, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err == nil {
		w.process, w.answers = cmd, json.NewDecoder(answers)
	}
	return err
}

func (w *worker) stop() {
	if w.process != nil {
		_ = w.requests.Close() // these fail only if it has ended already
		_ = w.process.Wait()
	}
	w.process = nil
	_ = os.RemoveAll(w.dir)
}

// hangTime is how long a run may take before it counts as an endless loop. One takes well under a second.
const hangTime = 2 * time.Minute

// run runs a plan. A panic counts as a failure.
func (w *worker) run(p plan.Plan) (result plan.Result, err error) {
	if w.process == nil {
		if err := w.start(); err != nil {
			return result, err
		}
	}
	process := w.process.Process
	hung := time.AfterFunc(hangTime, func() { _ = process.Signal(syscall.SIGQUIT) }) // which makes it say where it is
	defer hung.Stop()
	if err = json.NewEncoder(w.requests).Encode(plan.Request{Plan: p, Trace: w.trace != nil}); err == nil {
		err = w.answers.Decode(&result)
	}
	if err != nil || result.Failure != "" {
		w.stop()
	}
	if err != nil {
		result.Failure = fmt.Sprintf("panic: %.3000s", &w.stderr)
	}
	return result, nil
}

// shrink returns the shortest plan that it finds in some time which fails in the same way as p, and how it fails.
func (w *worker) shrink(p plan.Plan, how plan.Result, limit time.Duration) (plan.Plan, plan.Result) {
	signature, began := how.Signature(), time.Now()
	p = plan.Shrink(p, how.LastStep, func(q plan.Plan) bool {
		if time.Since(began) > limit {
			return false
		}
		result, err := w.run(q)
		if err != nil || result.Signature() != signature {
			return false
		}
		how = result
		return true
	})
	return p, how
}
