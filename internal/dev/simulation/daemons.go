package simulation

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/core/access"
	"nlda/internal/core/handle"
	"nlda/internal/core/mover"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/host/posix"
	"nlda/internal/ops/jobs"
)

// daemon is one life of a host's daemon.
type daemon struct {
	*process
	mover *mover.Mover
	jobs  *jobs.Daemon
	calls sync.WaitGroup
}

// startDaemon keeps a daemon running on a host, as a service manager would, until the run stops them all.
func (s *site) startDaemon(onHost int) {
	s.daemons.Go(func() {
		for life := uint64(0); s.stopDaemons.Err() == nil; life++ {
			p := s.newProcess(fmt.Sprintf("daemon%d.%d", onHost, life), s.hosts[onHost], s.plan.Site.Seed<<24+life<<4+uint64(onHost))
			s.locked(func() { p.isDaemon = true })
			stop := context.AfterFunc(s.stopDaemons, p.interrupt)
			s.daemons.Go(func() {
				defer stop()
				defer p.exit()
				s.log(p.name, fmt.Sprint("ENDS ", p.enter(p.seed, p.serve)))
			})
			<-p.ctx.Done()
			time.Sleep(leaseTerm / 2)
		}
	})
	time.Sleep(10 * time.Millisecond)
}

func (p *process) serve() error {
	stores, err := p.open(p.ctx)
	if err != nil {
		return err
	}
	log := slog.New(slog.NewTextHandler(daemonLog{p}, nil))
	host := mover.Host{Open: p.open, Files: func(access.Caller) *posix.Agent { return posix.Self }}
	d := &daemon{process: p, mover: mover.NewOn(host, stores, mover.Options{Name: p.host.clock.Boot, Log: log})}
	d.jobs = jobs.NewDaemon(d.mover)
	d.jobs.Work(p.ctx, func() { p.locked(func() { p.host.daemon = d }) })
	p.locked(func() {
		if p.host.daemon == d {
			p.host.daemon = nil
		}
	})
	d.calls.Wait()
	d.mover.Close()
	return nil
}

// daemonLog puts a daemon's log in the trace, and notes the jobs that have had a step fail.
type daemonLog struct{ *process }

func (w daemonLog) Write(line []byte) (int, error) {
	text := string(line[:len(line)-1])
	if _, rest, failed := strings.Cut(text, `"a step of a job failed" job=`); failed {
		id, _, _ := strings.Cut(rest, " ")
		w.locked(func() { w.jobsWithFailures = append(w.jobsWithFailures, id) })
	}
	w.log(w.name, text)
	return len(line), nil
}

var errNoDaemon = fault.Errorf(fault.Unavailable, "no daemon answers")

// connect returns the daemon on a host, with a call counted, or nil if it has none.
func (c *command) connect(onHost int) (d *daemon) {
	c.locked(func() {
		if now := c.hosts[onHost%c.plan.Site.Daemons].daemon; now != nil && now.ctx.Err() == nil {
			d = now
			d.calls.Add(1)
		}
	})
	if d != nil && len(c.workers) == 0 {
		d.arm(c.Faults)
	}
	if d != nil {
		c.workers = append(c.workers, d.process)
	}
	return d
}

// serveCall does a user's work in a daemon that connect has returned.
func (d *daemon) serveCall(user int, seed uint64, do work) error {
	defer d.calls.Done()
	return d.enter(seed, func() error {
		a, release := d.mover.As(d.ctx, callerOf(user))
		defer func() { _ = release() }() // which fails only for a GPU
		return do(d.ctx, a)
	})
}

func (c *command) runInDaemon(do work) error {
	if c.Op == plan.Put || c.Op == plan.Get {
		return c.runWithFailover(do)
	}
	d := c.connect(c.Host)
	if d == nil {
		c.faultless = true
		return errNoDaemon
	}
	before := d.faultCount()
	wasWell := d.isWell()
	err := d.serveCall(c.User, c.seed, do)
	c.faultless = wasWell && d.faultCount() == before
	return err
}

// runWithFailover does what the client does for a put or a get: it goes on with the next daemon if one dies or falls silent.
func (c *command) runWithFailover(do work) error {
	err := errNoDaemon
	for attempt := range c.plan.Site.Daemons {
		d := c.connect(c.Host + attempt)
		if d == nil {
			continue
		}
		number, result := uint32(len(c.workers)-1), make(chan error, 1)
		c.shared = c.shared || number > 0
		c.attempts.Go(func() {
			result <- d.serveCall(c.User, c.seed+uint64(number), func(ctx context.Context, a *handle.Handle) error {
				a, err := a.WithAttempt(ctx, []byte(c.name), number)
				if err != nil {
					return err
				}
				return do(ctx, a)
			})
		})
		select {
		case err = <-result:
			if d.ctx.Err() == nil {
				return err
			}
		case <-time.After(2 * leaseTerm):
			err, c.shared = errNoDaemon, true
		}
	}
	return err
}

func (c *command) restartDaemon() error {
	c.locked(func() {
		if d := c.hosts[c.Host].daemon; d != nil {
			d.struck++
			d.interrupt()
		}
	})
	return nil
}
