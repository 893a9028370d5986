package simulation

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"nlda/internal/core/handle"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/ops/jobs"
)

func (c *command) isJob() bool { return c.Via == plan.Job && c.plan.Site.Daemons > 0 }

var errJobGone = errors.New("the job is not in the catalog")

// runJob submits a job, waits for it, and returns its outcome. Any daemon may work on it.
func (c *command) runJob(t jobs.Transfer) error {
	d := c.connect(c.Host)
	if d == nil {
		return errNoDaemon
	}
	var job jobs.Job
	struck := c.faultsOfDaemons()
	submitErr := d.serveCall(c.User, c.seed, func(ctx context.Context, a *handle.Handle) (err error) {
		job, err = jobs.Submit(ctx, a, d.jobs.NewClient(), t, jobs.SubmitOptions{Key: c.name})
		return err
	})
	if submitErr != nil { // it may have been entered all the same, or be yet
		c.shared, job = true, jobs.Job{}
		c.linger()
	}
	if c.Cancel > 0 && job.ID != "" {
		time.Sleep(time.Duration(c.Cancel) * time.Millisecond)
		_ = c.fromConsole(func(ctx context.Context, a *handle.Handle) error { return jobs.Cancel(ctx, a, job.ID) }) // or else it runs on
	}
	var err error
	for err = c.awaitJob(&job); err != nil && !errors.Is(err, errJobGone); err = c.awaitJob(&job) {
		time.Sleep(leaseTerm)
	}
	c.shared = c.shared || err != nil || job.Err != nil || c.faultsOfDaemons() != struck || slices.ContainsFunc(c.workers, (*process).isHeldUp)
	c.locked(func() {
		c.retried = slices.Contains(c.jobsWithFailures, job.ID)
		c.shared = c.shared || c.model.Skewed() // a wrong clock lets a daemon take over from one that is still at work
	})
	if c.shared {
		c.attempts.Go(func() { time.Sleep(leaseTerm) }) // for the steps that were taken from a daemon to stop
	}
	if err != nil {
		return err
	}
	return job.Err
}

// faultsOfDaemons adds the daemons to the command's workers, and returns a number that grows with each fault of theirs.
func (c *command) faultsOfDaemons() (n int) {
	c.locked(func() {
		for _, p := range c.processes {
			if p.isDaemon && !slices.Contains(c.workers, p) {
				c.workers = append(c.workers, p)
			}
		}
		for _, p := range c.workers {
			n += p.struck
			if p.inLimbo > 0 || p.step < max(p.frozenUntil, p.cutUntil) {
				n++
			}
		}
		n += c.clockChanges
	})
	return n
}

// awaitJob waits a while for a job to end. If the job has no id yet, it looks for the one with the command's key.
func (c *command) awaitJob(job *jobs.Job) error {
	return c.fromConsole(func(ctx context.Context, a *handle.Handle) error {
		for try := 0; job.ID == "" && try < 2; try++ { // one listing may miss a job that ends meanwhile
			err := jobs.List(ctx, a, func(j jobs.Job) error {
				if j.Key == c.name {
					*job = j
				}
				return nil
			})
			if err != nil {
				return err
			}
		}
		if job.ID == "" {
			return errJobGone
		}
		ctx, cancel := context.WithTimeout(ctx, 10*leaseTerm)
		defer cancel()
		ended, err := jobs.Wait(ctx, a, job.ID, jobs.WaitOptions{Watch: c.watch()})
		if errors.Is(err, fs.ErrNotExist) {
			return errJobGone
		} else if err == nil {
			*job = ended
		}
		return err
	})
}
