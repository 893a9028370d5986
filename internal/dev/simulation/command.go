package simulation

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/core/report"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/dev/simulation/plan"
)

// command is one step, from its beginning until nothing more of it can reach the stores.
type command struct {
	*site
	plan.Step
	name    string
	seed    uint64
	started time.Time
	// yield closes yielded, which lets the next step begin.
	yielded chan struct{}
	yield   func()

	call *model.Call
	// workers are the processes that have worked on it. shared says that they may still do so after it has returned.
	workers []*process
	shared  bool
	// retried says that a part of it has failed, and may have been done again.
	retried bool
	// attempts are the parts of it that it has stopped waiting for.
	attempts sync.WaitGroup
	// missedRow says that a file has failed for want of a row of the catalog.
	missedRow bool
	// faultless says that no fault has struck its process, and err is what it has returned.
	faultless bool
	err       error
	// consoleRuns counts the calls of fromConsole.
	consoleRuns uint64
}

func (s *site) newCommand(step plan.Step) *command {
	c := &command{site: s, Step: step, name: fmt.Sprint(step.ID, ".", step.Op), yielded: make(chan struct{}), started: time.Now()}
	c.seed = (s.plan.Site.Seed<<20 + uint64(step.ID)) * 0x9e3779b97f4a7c15
	c.yield = sync.OnceFunc(func() { close(c.yielded) })
	return c
}

// performers has what each op does. It is filled in by init, since some ops perform others.
var performers map[plan.Op]func(*command) error

func init() {
	performers = map[plan.Op]func(*command) error{
		plan.Put: (*command).put, plan.Pipe: (*command).put, plan.Get: (*command).get, plan.Cat: (*command).cat, plan.Sum: (*command).sum,
		plan.Verify: (*command).verify, plan.List: (*command).list, plan.Move: (*command).move, plan.Remove: (*command).remove,
		plan.Open: (*command).open, plan.Browse: (*command).browse,
		plan.Undelete: (*command).undelete, plan.Chmod: (*command).chmod, plan.Mkdir: (*command).mkdir,

		plan.Quota: (*command).setQuota, plan.Lifetime: (*command).setLifetime, plan.Collect: (*command).collect,
		plan.Snapshot: (*command).snapshot, plan.Check: (*command).check, plan.Mend: (*command).mend, plan.Audit: (*command).audit,
		plan.Inventory: (*command).inventory, plan.Status: (*command).status, plan.Upgrade: (*command).upgrade,
		plan.Rotate: (*command).rotate, plan.Reseal: (*command).reseal, plan.Retire: (*command).retire, plan.ShareKeys: (*command).shareKeys,

		plan.Repair: (*command).repair, plan.Scrub: (*command).scrub, plan.Heal: (*command).heal, plan.AddDisk: (*command).addDisk,
		plan.Drain: (*command).drain, plan.Lose: (*command).loseDisk, plan.Return: (*command).returnDisk,
		plan.DiskDown: (*command).diskDown, plan.DiskFull: (*command).diskFull, plan.DisksWell: (*command).disksWell, plan.Rot: (*command).rot,

		plan.BackUp: (*command).backUp, plan.Restore: (*command).restore, plan.LoseCatalog: (*command).loseCatalog, plan.RotRow: (*command).rotRow,
		plan.PowerLoss: (*command).powerLoss, plan.Drained: (*command).restartDaemon, plan.Skew: (*command).skew, plan.Wait: (*command).wait,
	}
}

// errSkipped is returned by a step that does not fit the state of the site, and has done nothing.
var errSkipped = errors.New("skipped")

func (c *command) perform() {
	do := performers[c.Op]
	if do == nil {
		c.fail(fmt.Errorf("setup: there is no op %q", c.Op))
		return
	}
	if c.Trace != nil {
		c.log(c.name, fmt.Sprintf("BEGINS %+v", c.Step))
	}
	c.locked(func() { c.running[c] = true })
	c.err = do(c)
	c.log(c.name, fmt.Sprint("RETURNS ", c.err))
	c.locked(func() {
		if c.err == nil {
			c.result.Counts[string(c.Op)]++
		}
	})
	if c.err == nil && c.IsUsers() {
		c.fail(errors.Join(model.MayEnter(c.User, c.Path), model.MayEnter(c.User, c.To)))
	}
	if c.shared {
		c.yield()
	}
	c.attempts.Wait()
	c.linger()
	c.locked(func() {
		if c.call != nil {
			c.call.End(c.shared || c.retried)
		}
		delete(c.running, c)
	})
	c.yield()
}

// linger waits until nothing more of the command can reach the stores.
func (c *command) linger() {
	for slices.ContainsFunc(c.workers, (*process).isHeldUp) {
		c.yield()
		var next int
		c.locked(func() { next = c.step + 1 })
		c.awaitStep(next, nil)
		time.Sleep(30 * time.Millisecond)
		if c.shared { // a daemon that wakes up takes some time to find that its work has gone to another
			time.Sleep(leaseTerm)
		}
	}
	if (c.Op == plan.Move || c.Op == plan.Undelete) && c.err != nil && (!c.faultless || errors.Is(c.err, cryptex.ErrUnknownKey)) {
		finished := make(chan struct{})
		c.locked(func() { c.halfMoved = append(c.halfMoved, finished) })
		c.yield()
		select {
		case <-finished:
		case <-c.calmed:
		}
	}
}

// finishingMoves runs something that, if it succeeds, has finished any move that was left half done.
func (s *site) finishingMoves(do func() error) error {
	var before []chan struct{}
	s.locked(func() { before = slices.Clone(s.halfMoved) })
	err := do()
	s.locked(func() {
		s.halfMoved = slices.DeleteFunc(s.halfMoved, func(finished chan struct{}) bool {
			is := err == nil && slices.Contains(before, finished)
			if is {
				close(finished)
			}
			return is
		})
	})
	return err
}

// begin tells the model that the command begins.
func (c *command) begin(call func(*model.Model) *model.Call) {
	c.locked(func() { c.call = call(c.model) })
}

// judge holds something against the model.
func (c *command) judge(check func() error) {
	var err error
	c.locked(func() {
		c.model.Update()
		err = check()
	})
	if err != nil {
		c.fail(fmt.Errorf("%w (step %s)", err, c.name))
	}
}

// acknowledge tells the model if the command has succeeded, and returns its error.
func (c *command) acknowledge(err error) error {
	if err == nil {
		c.locked(c.call.Succeeded)
	}
	return err
}

// run does the command's work, in a process of its own or in a daemon.
func (c *command) run(do work) error {
	if c.Via != "" && c.plan.Site.Daemons > 0 {
		return c.runInDaemon(do)
	}
	return c.inProcess(func(p *process) error { return p.useAs(c.User, do) })
}

// inProcess starts a process on the step's host. The first has the step's faults.
func (c *command) inProcess(do func(*process) error) error {
	p := c.newProcess(c.name, c.hosts[c.Host], c.seed+uint64(len(c.workers)))
	defer p.exit()
	if len(c.workers) == 0 {
		p.arm(c.Faults)
	}
	c.workers = append(c.workers, p)
	err := do(p)
	c.faultless = p.faultCount() == 0
	return err
}

// fromConsole does some work with every key and no fault.
func (c *command) fromConsole(do work) error {
	p := c.newProcess(c.name+"*", c.console, ^c.seed-c.consoleRuns)
	c.consoleRuns++ // or else the next would draw the same ids
	defer p.exit()
	return p.use(do)
}

// watch puts the command's warnings and failures in the trace, and checks each damaged shard that it finds.
func (c *command) watch() report.Watch {
	return report.Watch{OnEvent: func(e report.Event) {
		if e.Err != nil && c.Trace != nil {
			c.log(c.name, fmt.Sprintf("%s %s: %v", e.Kind, e.Path, e.Err))
		}
		if errors.Is(e.Err, encoding.ErrMissing) {
			c.locked(func() { c.missedRow = true })
		}
		if e.Kind == report.EventDamage {
			c.judge(func() error { return c.explainDamage(e.Err) })
		}
	}}
}

// noLoss fails the run if a command reports lost data although the catalog has always been sound. No fault destroys more than a
// stripe can bear.
func (c *command) noLoss(err error) error {
	c.judge(func() error {
		// A destroyed directory leaves its head for a day, to tell the processes that are still in it.
		overslept := time.Since(c.started) >= 24*time.Hour-c.widestSkew && (c.missedRow || errors.Is(err, encoding.ErrMissing))
		if errors.Is(err, fault.Lost) && !c.model.Recovered() && !overslept {
			return fmt.Errorf("alarm: nothing is lost, but: %w", err)
		}
		return nil
	})
	return err
}

// isAlone reports whether no other command can have an effect. The site must be locked.
func (c *command) isAlone() bool { return len(c.running) == 1 }

// isRunning reports whether any command with one of some ops can have an effect. The site must be locked.
func (s *site) isRunning(is func(*command) bool) bool {
	for c := range s.running {
		if is(c) {
			return true
		}
	}
	return false
}
