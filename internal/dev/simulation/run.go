// Package simulation runs a plan: the real code of users, daemons and admins, in one process, on stores that fail as the plan says. It
// holds every result against a model. docs/simulation.md is its manual.
package simulation

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"time"

	"nlda/internal/dev/simulation/plan"
	"nlda/internal/dev/simulation/steady"
)

// Options says where and how a plan is run.
type Options struct {
	// Dir is an empty directory, for the config, the keyrings and the local files.
	Dir string
	// Hardware has an empty archive's stores. If it is nil, they are in memory.
	Hardware Hardware
	// Trace, if not nil, gets a line for each step and each call to a store.
	Trace io.Writer
	// Failed, if not nil, is called at the first failure. After one, Run may never return.
	Failed func(plan.Result)
}

// Run runs a plan. It then ends all faults, and checks that the archive becomes whole again.
func Run(p plan.Plan, opts Options) (result plan.Result) {
	sizes := steady.Sizes{SplitRows: int64(p.Site.SplitRows), SmallArchive: math.MaxInt64}
	if p.Site.Large {
		sizes.SmallArchive = -1
	}
	steady.Run(p.Site.Seed, sizes, func() {
		s := newSite(p, opts)
		if err := s.install(); err != nil {
			s.fail(fmt.Errorf("setup: %w", err))
		} else {
			s.runSteps()
			s.finish()
		}
		s.locked(func() { result = s.result })
	})
	return result
}

// patience is how long the next step waits for one that is not known to be held up.
const patience = 3 * leaseTerm

func (s *site) runSteps() {
	for _, step := range s.plan.Steps {
		s.nextStep()
		s.locked(func() { s.result.LastStep = step.ID })
		c := s.newCommand(step)
		s.commands.Go(func() {
			steady.Become(s.console.clock, c.seed)
			c.perform()
		})
		if step.Overlap > 0 {
			time.Sleep(time.Duration(step.Overlap) * time.Microsecond)
			continue
		}
		select {
		case <-c.yielded:
		case <-s.heldUp:
		case <-time.After(patience):
		}
	}
}

// nextStep ends the faults that were to last until now.
func (s *site) nextStep() {
	s.locked(func() {
		s.step++
		close(s.stepBegins)
		s.stepBegins = make(chan struct{})
	})
	select {
	case <-s.heldUp:
	default:
	}
}

// awaitStep waits until a step has begun, or the last is over. It gives up when cancel is closed.
func (s *site) awaitStep(step int, cancel <-chan struct{}) (reached bool) {
	for {
		var next chan struct{}
		s.locked(func() { reached, next = s.step >= step || s.calm, s.stepBegins })
		if reached {
			return true
		}
		select {
		case <-next:
		case <-cancel:
			return false
		}
	}
}

// noteHeldUp tells runSteps not to wait for the current step.
func (s *site) noteHeldUp() {
	select {
	case s.heldUp <- struct{}{}:
	default:
	}
}

// fail records a broken promise, unless err is nil.
func (s *site) fail(err error) {
	if err == nil {
		return
	}
	var result plan.Result
	first := false
	s.locked(func() {
		first = s.result.Failure == ""
		s.result.Failure = cmp.Or(s.result.Failure, err.Error())
		result = s.result
	})
	s.log("FAILED", err.Error())
	if first && s.Failed != nil {
		s.Failed(result)
	}
}

func (s *site) log(who, what string) {
	if s.Trace != nil {
		s.locked(func() { fmt.Fprintf(s.Trace, "%12.6f %-10s %s\n", time.Since(s.began).Seconds(), who, what) })
	}
}
