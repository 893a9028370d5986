package simulation

import (
	"time"

	"nlda/internal/dev/simulation/steady"
)

func (c *command) powerLoss() error {
	c.locked(func() {
		for _, p := range c.processes {
			if p.host == c.hosts[c.Host] || c.Flag && p.host != c.console {
				p.crash()
			}
		}
	})
	return nil
}

func (c *command) skew() error {
	if !steady.Active() {
		return errSkipped
	}
	c.locked(func() {
		c.hosts[c.Host].clock.Skew = int64(c.N) * int64(time.Second)
		c.widestSkew += (time.Duration(c.N) * time.Second).Abs()
		c.clockChanges++
		c.model.Skew()
	})
	return nil
}

func (c *command) wait() error {
	c.landLateCalls()
	steady.Skip(time.Duration(c.N) * time.Hour)
	c.locked(func() {
		c.clockChanges++
		c.model.Update()
	})
	return nil
}
