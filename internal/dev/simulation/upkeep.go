package simulation

import (
	"context"
	"strings"
	"time"

	"nlda/internal/ops/upgrade"

	"nlda/internal/core/handle"
	terms "nlda/internal/core/quota"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/ops/check"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/health"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/snapshot"
)

// quota is the quota that a top directory is known to have. It is replaced whenever that may change.
type quota struct{ bytes int }

// quotaAbove returns a function that gives the quota which a path has been under ever since, or zero. The site must be locked for it.
func (s *site) quotaAbove(p string) func() int {
	top, _, _ := strings.Cut(p[1:], "/")
	var then *quota
	s.locked(func() { then = s.quotas["/"+top] })
	return func() int {
		if then == nil || then != s.quotas["/"+top] {
			return 0
		}
		return then.bytes
	}
}

func (c *command) setTerms(change func(*terms.Terms)) error {
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := edit.SetTerms(ctx, a, c.Path, change)
		return err
	}))
}

func (c *command) setQuota() error {
	unknown, alone := new(quota), false
	c.locked(func() {
		c.quotas[c.Path] = unknown
		alone = !c.catalog.ailing && !c.isRunning(func(other *command) bool { return other != c && other.Op == plan.Quota })
	})
	err := c.setTerms(func(t *terms.Terms) { t.Bytes = int64(c.N) })
	c.locked(func() {
		if err == nil && alone && c.quotas[c.Path] == unknown {
			c.quotas[c.Path] = &quota{c.N}
		}
	})
	return err
}

func (c *command) setLifetime() error {
	ends := time.Now().Add(time.Duration(c.N) * time.Hour)
	c.begin(func(m *model.Model) *model.Call { return m.SetLifetime(c.Path, ends) })
	return c.setTerms(func(t *terms.Terms) { t.Ends = ends })
}

func (c *command) collect() error {
	c.begin(func(m *model.Model) *model.Call { return m.Collect(c.Flag) })
	return c.noLoss(c.acknowledge(c.finishingMoves(func() error {
		return c.run(func(ctx context.Context, a *handle.Handle) error {
			_, err := gc.Collect(ctx, a, gc.Options{Watch: c.watch(), EmptyTrash: c.Flag, Unclaimed: c.N == 1, Inventory: c.N == 2})
			return err
		})
	})))
}

func (c *command) inventory() error {
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := gc.Inventory(ctx, a, c.watch(), c.Flag)
		return err
	}))
}

func (c *command) upgrade() error {
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := upgrade.Run(ctx, a, upgrade.Options{Watch: c.watch()})
		return err
	}))
}

func (c *command) snapshot() error {
	c.begin((*model.Model).Snapshot)
	return c.noLoss(c.acknowledge(c.run(func(ctx context.Context, a *handle.Handle) error { return snapshot.Take(ctx, a) })))
}

func (c *command) check() error {
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		if _, err := health.ReadStatus(ctx, a); err != nil {
			return err
		}
		_, err := check.Run(ctx, a, c.watch())
		return err
	}))
}

// mend must change nothing that users can see, unless an earlier recovery has left something to do.
func (c *command) mend() error {
	if c.hasRecovered() {
		return errSkipped
	}
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := rebuild.Mend(ctx, a, c.watch())
		return err
	}))
}

func (c *command) repair() error {
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := health.Repair(ctx, a, health.RepairOptions{Watch: c.watch(), All: c.Flag})
		return err
	}))
}

func (c *command) scrub() error {
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := health.Scrub(ctx, a, health.ScrubOptions{Watch: c.watch(), Deep: c.Flag})
		return err
	}))
}
