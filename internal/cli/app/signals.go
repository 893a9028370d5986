package app

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"nlda/internal/cli/exit"
)

// After a signal, a command has this long to end by itself. A transfer gets more, to commit what it has done, but
// less than the 30 seconds after which Slurm sends SIGKILL.
const (
	shortGrace    = 3 * time.Second
	transferGrace = 20 * time.Second
)

// interrupts cancels a context at the first signal. It ends the process at the second signal or after the grace time, because a
// system call can hang and ignore the context. Ending the process at any point loses nothing that was committed.
type interrupts struct {
	transferring, signalled atomic.Bool
	// draining is the grace time of a daemon.
	draining atomic.Int64
	stop     func()
}

func watchSignals() (context.Context, *interrupts) {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals, done := make(chan os.Signal, 2), make(chan struct{})
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	in := &interrupts{stop: func() {
		signal.Stop(signals)
		close(done)
		cancel(nil)
	}}
	go func() {
		select {
		case <-done:
			return
		case sig := <-signals:
			in.signalled.Store(true)
			cancel(fmt.Errorf("signal: %s", sig))
		}
		grace := shortGrace
		if draining := in.draining.Load(); draining > 0 {
			grace = time.Duration(draining)
		} else if in.transferring.Load() {
			grace = transferGrace
			fmt.Fprintln(os.Stderr, "fta: stopping: keeping what is done")
		}
		// timeout(1) signals both the process and its group, so a second signal right after the first is ignored.
		for deadline, first := time.After(grace), time.Now(); ; {
			select {
			case <-done:
				return
			case <-signals:
				if time.Since(first) < 200*time.Millisecond {
					continue
				}
			case <-deadline:
			}
			fmt.Fprintln(os.Stderr, "fta: stopped at once: what was committed is kept, so run the same command to go on")
			os.Exit(exit.TryAgain)
		}
	}()
	return ctx, in
}

// BeginTransfer gives the command the longer grace time after a signal, so that it can commit what it has done.
func (a *App) BeginTransfer() { a.interrupts.transferring.Store(true) }

// TransferBegun reports whether BeginTransfer has been called.
func (a *App) TransferBegun() bool { return a.interrupts.transferring.Load() }

// SetGraceTime says how long a daemon may take to drain after a signal.
func (a *App) SetGraceTime(d time.Duration) { a.interrupts.draining.Store(int64(d)) }

// Signalled reports whether a signal has asked the command to stop.
func (a *App) Signalled() bool { return a.interrupts.signalled.Load() }
