package simulation

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/ops/check"
	"nlda/internal/ops/health"
	"nlda/internal/ops/rebuild"
	"nlda/internal/store"
	"nlda/internal/store/memstore"
	"nlda/internal/stripes/revision"
)

// catalogState is what has been done to the catalog.
type catalogState struct {
	backup *backup
	// ailing says that it is lost, old or damaged, and has not been cured yet. mishaps counts how often that has happened.
	ailing  bool
	mishaps int
	// partial says that it has been rebuilt or merged while a disk was away.
	partial bool
}

type backup struct {
	rows  []store.Batch
	taken model.Backup
}

// allRows returns a batch for each partition of a table, in order.
func allRows(ctx context.Context, table store.Table) (all []store.Batch, err error) {
	var names []string
	for name, err := range table.Partitions(ctx, "") {
		if err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	slices.Sort(names)
	for _, name := range names {
		b := store.Batch{Partition: name}
		for row, err := range store.Rows(ctx, table, name, nil, nil) {
			if err != nil {
				return nil, err
			}
			b.Set = append(b.Set, row)
		}
		all = append(all, b)
	}
	return all, nil
}

func (c *command) backUp() (err error) {
	c.locked(func() {
		// A job in a backup would run again when that is restored, and the backup may need a key or a disk that is being given up.
		if c.catalog.ailing || c.isRunning(func(other *command) bool { return other.isJob() || other.Op == plan.Retire || other.Op == plan.Return }) {
			err = errSkipped
			return
		}
		b := &backup{taken: c.model.BackUp()}
		b.rows, err = allRows(context.Background(), c.memory.currentTable())
		c.catalog.backup = b
	})
	return err
}

// mishap lets something happen to the catalog, and cures it some steps later. begin returns nil if it cannot happen now.
func (c *command) mishap(begin func(*model.Model) *model.Call, happen func() error) error {
	bringBack := false
	c.locked(func() {
		if !c.catalog.ailing {
			c.call = begin(c.model)
		}
		if c.call == nil {
			return
		}
		c.catalog.ailing = true
		c.catalog.mishaps++
		clear(c.quotas)
		bringBack = c.memory == nil || !c.harm(c.shardsOn(c.awayDisks()...)...)
		c.disks.unknown = true
		c.disks.changes++
	})
	if c.call == nil {
		return errSkipped
	}
	if bringBack {
		c.fail(c.disksWell())
	}
	if err := happen(); err != nil {
		c.fail(fmt.Errorf("setup: %w", err))
	}
	if c.N > 0 {
		var at int
		c.locked(func() { at = c.step + 1 + c.N })
		c.yield()
		c.awaitStep(at, nil)
	}
	err := c.cure()
	c.locked(func() {
		c.call.End(false)
		c.call, c.catalog.ailing = nil, false
		for _, h := range c.hosts {
			if c.Op == plan.LoseCatalog && c.Flag && h.daemon != nil { // which would go on with the old catalog
				h.daemon.struck++
				h.daemon.interrupt()
			}
		}
	})
	if err != nil {
		return err
	}
	// An audit fails the run itself if it finds anything wrong. Until the faults are over, it may also be unable to read the catalog.
	if err := c.audit(); c.ID > firstEndingID {
		return err
	}
	return nil
}

func (c *command) loseCatalog() error {
	return c.mishap((*model.Model).Rebuild, func() error { return c.Hardware.EmptyCatalog(c.Flag) })
}

func (c *command) restore() error {
	var b *backup
	return c.mishap(func(m *model.Model) *model.Call {
		if b = c.catalog.backup; b == nil {
			return nil
		}
		// After an earlier recovery, the newer catalog may be all that says that a shard on an absent disk is garbage.
		if m.Recovered() && len(c.disks.down) > 0 {
			defer m.ForgetDestroyed()
		}
		return m.Restore(b.taken)
	}, func() error {
		old := memstore.NewTable(c.plan.Site.PageRows)
		_, err := old.Apply(context.Background(), b.rows...)
		c.memory.replaceTable(old, false)
		return err
	})
}

func (c *command) rotRow() error {
	return c.mishap((*model.Model).Rebuild, func() error {
		ctx := context.Background()
		cfg, err := c.loadConfig(c.console)
		if err != nil {
			return err
		}
		shards, table, err := c.Hardware.Connect(ctx, cfg)
		if err != nil {
			return err
		}
		all, err := allRows(ctx, table)
		// Half of the time it is a row of a directory, since those are the hardest to mend.
		all = slices.DeleteFunc(all, func(b store.Batch) bool { return len(b.Set) == 0 || c.Flag && b.Partition[:2] != "d/" })
		if err == nil && len(all) > 0 {
			b := all[rand.IntN(len(all))]
			row := b.Set[rand.IntN(len(b.Set))]
			rotten := cloneRows([]store.Row{row})
			rotten[0].Value[rand.IntN(len(row.Value))] ^= 1 << rand.IntN(8)
			c.log(c.name, fmt.Sprintf("ROTS %.10s %s", b.Partition, showKey(row.Key)))
			c.locked(func() {
				if b.Partition[:2] == "s/" && len(c.disks.down) > 0 { // the record may be all that says that a shard there is garbage
					c.model.ForgetDestroyed()
				}
			})
			if string(row.Key) != "format" { // whose digit would name a later release
				_, err = table.Apply(ctx, store.Batch{Partition: b.Partition, If: []store.Row{row}, Set: rotten})
			}
		}
		return errors.Join(err, shards.Close(), table.Close())
	})
}

// ailment is what is wrong with a catalog.
type ailment string

const (
	sound    ailment = "sound"
	lost     ailment = "lost"
	outdated ailment = "outdated"
	damaged  ailment = "damaged"
)

// diagnose runs `fta admin check`, and reads its result as an admin would.
func (c *command) diagnose() (ailment, error) {
	opened := false
	err := c.fromConsole(func(ctx context.Context, a *handle.Handle) error {
		opened = true
		_, err := check.Restart(ctx, a, c.watch())
		return err
	})
	c.log(c.name, fmt.Sprint("CHECK ", err))
	switch {
	case errors.Is(err, catalog.ErrNoCatalog) || !opened && says(err, "rebuild-catalog"):
		return lost, nil
	case errors.Is(err, revision.ErrOutdated):
		return outdated, nil
	case says(err, "check --repair"):
		return damaged, nil
	case err == nil || opened && (errors.Is(err, fault.Lost) || errors.Is(err, fault.Unavailable)): // an audit tells whether those files may be unreadable
		return sound, nil
	}
	return "", err
}

func says(err error, advice string) bool { return err != nil && strings.Contains(err.Error(), advice) }

// cure does what docs/catalog.md says until the catalog is sound. Only its first command has faults.
func (c *command) cure() (err error) {
	const tries = 12
	for try := 0; try < tries; try++ {
		c.fail(c.shareKeys())
		var is ailment
		if is, err = c.diagnose(); is == sound {
			return nil
		} else if err == nil {
			err = fmt.Errorf("it is still %s, after: %w", is, c.treat(is, try > 1))
			c.log(c.name, fmt.Sprint("TREATED ", is, ": ", errors.Unwrap(err)))
		}
		if try > 0 {
			time.Sleep(leaseTerm)
		}
		// While other commands are under way or faults last, a cure may fail for good reasons.
		var calm bool
		var next int
		c.locked(func() { calm, next = c.calm && len(c.running) <= 1+len(c.halfMoved), c.step+3 })
		if !calm && try > 2 {
			try = 2
			c.fail(c.disksWell())
			c.yield()
			c.awaitStep(next, nil)
		}
	}
	err = fmt.Errorf("incurable: the catalog: %w", err)
	c.fail(err)
	return err
}

// treat runs the command for an ailment. With force, it does without the disks that are down, but never without a key.
func (c *command) treat(is ailment, force bool) error {
	c.locked(func() {
		force = force && (is == damaged || !c.lacksKeys())
		if is == outdated && c.catalog.partial { // only the lost catalog knew which stripes on that disk were garbage
			c.model.ForgetDestroyed()
		}
		c.catalog.partial = c.catalog.partial || is != damaged && len(c.disks.down) > 0
		if is == lost {
			c.readmitKeys()
		}
	})
	return c.inProcess(func(p *process) error {
		if is == damaged {
			return p.use(func(ctx context.Context, a *handle.Handle) error {
				if force {
					_ = c.declareLosses(ctx, a) // if this was needed, the mend fails too
				}
				_, err := rebuild.Mend(ctx, a, c.watch())
				return err
			})
		}
		return p.enter(p.seed, func() error {
			b, err := p.backends()
			if err == nil {
				_, err = rebuild.CatalogOn(p.ctx, b, rebuild.Options{Watch: c.watch(), Merge: is == outdated, Force: force})
			}
			return err
		})
	})
}

// declareLosses declares lost the disks that were given up, since a recovery may have forgotten that.
func (s *site) declareLosses(ctx context.Context, a *handle.Handle) error {
	var names []string
	s.locked(func() {
		for disk := range s.disks.lost {
			names = append(names, string(s.Hardware.DiskID(disk)))
		}
	})
	if len(names) == 0 {
		return nil
	}
	_, err := health.LoseDisks(ctx, a, names, health.LoseOptions{})
	return err
}
