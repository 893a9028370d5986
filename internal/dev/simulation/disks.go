package simulation

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"nlda/internal/core/handle"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/ops/health"
	"nlda/internal/ops/setup"
	"nlda/internal/store"
	"nlda/stripe"
)

// mostAdded is how many disks a run adds at most.
const mostAdded = 3

// disks is what has been done to the disks. No stripe is ever harmed beyond its parity, so all that was stored must stay readable.
type disks struct {
	// lost has the disks that were given up, which are down. destroyed has those of them that cannot come back. returned
	// has the disks that were lost, and then returned.
	down, lost, destroyed, returned map[int]bool
	added                           int
	// harmed has the shards of each stripe that may be unusable. changes counts all harm and all changes of state.
	harmed  map[stripe.ID]stripe.ShardSet
	changes int
	// everHarmed has the shards that have been in harmed, as messages name them.
	everHarmed map[string]bool
	// unknown says that a recovery may have lost track of some shards, so that no more harm is safe until all is healed.
	unknown bool
}

func newDisks() disks {
	return disks{
		everHarmed: map[string]bool{}, down: map[int]bool{}, lost: map[int]bool{}, destroyed: map[int]bool{}, returned: map[int]bool{},
		harmed: map[stripe.ID]stripe.ShardSet{},
	}
}

func (s *site) diskCount() int { return s.plan.Site.Disks + s.disks.added }

// harm notes that some shards are to become unusable, if their stripes can bear that. The site must be locked.
func (s *site) harm(shards ...store.ShardName) bool {
	if s.disks.unknown {
		return len(shards) == 0
	}
	after := map[stripe.ID]stripe.ShardSet{}
	for _, name := range shards {
		set, seen := after[name.Stripe]
		if !seen {
			set = s.disks.harmed[name.Stripe]
		}
		set.Add(int(name.Index))
		if len(slices.Collect(set.All())) > s.plan.Site.ParityShards {
			return false
		}
		after[name.Stripe] = set
	}
	maps.Copy(s.disks.harmed, after)
	for _, name := range shards {
		s.disks.everHarmed[describe(name)] = true
	}
	s.disks.changes++
	return true
}

// describe names a shard as the archive's messages do.
func describe(name store.ShardName) string {
	return fmt.Sprintf("shard %d of stripe %x", name.Index, name.Stripe)
}

// explainDamage returns an error unless a fault accounts for a shard that was found damaged. Otherwise the archive has itself deleted
// or misplaced it, which parity would hide. The site must be locked.
func (s *site) explainDamage(problem error) error {
	shard, _, _ := strings.Cut(problem.Error(), ",")
	if s.disks.everHarmed[shard] || s.model.Recovered() {
		return nil
	}
	for disk := range s.disks.returned { // a process may not have heard of that yet, and the disk may have been written to
		if says(problem, fmt.Sprintf("on disk %s: its disk was declared lost", s.Hardware.DiskID(disk))) {
			return nil
		}
	}
	return fmt.Errorf("damaged: no fault has touched %w", problem)
}

func (s *site) shardsOn(disks ...int) (names []store.ShardName) {
	for _, disk := range disks {
		names = append(names, s.memory.disks.Names(s.memory.DiskID(disk))...)
	}
	return names
}

// awayDisks returns the disks that are down but have not been given up. The site must be locked.
func (s *site) awayDisks() []int {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.disks.down)), func(disk int) bool { return s.disks.lost[disk] })
}

func (c *command) diskDown() error {
	c.hardwareMu.Lock()
	defer c.hardwareMu.Unlock()
	skip := false
	c.locked(func() {
		// A real cluster takes long to tell that it has too few disks.
		skip = c.calm || c.catalog.ailing || c.disks.down[c.N] || c.memory == nil && len(c.disks.down) >= c.plan.Site.ParityShards
		if !skip {
			c.disks.down[c.N] = true
			c.disks.changes++
		}
	})
	if skip {
		return errSkipped
	}
	c.Hardware.TakeDown(c.N, c.Flag)
	return nil
}

func (c *command) diskFull() error {
	c.locked(func() {
		for disk := range c.diskCount() {
			if c.Flag || disk == c.N {
				c.memory.disks.SetFull(c.memory.DiskID(disk), true)
			}
		}
	})
	return nil
}

func (c *command) disksWell() error {
	c.hardwareMu.Lock()
	defer c.hardwareMu.Unlock()
	var away []int
	c.locked(func() {
		away = c.awayDisks()
		for disk := 0; c.memory != nil && disk < c.diskCount(); disk++ {
			c.memory.disks.SetFull(c.memory.DiskID(disk), false)
		}
	})
	if len(away) > 0 {
		c.Hardware.BringBack(away...)
	}
	c.locked(func() {
		maps.DeleteFunc(c.disks.down, func(disk int, _ bool) bool { return slices.Contains(away, disk) })
	})
	return nil
}

// flipBit spares the key id in a shard's first header. gc keeps a lone shard that seems to need a key which it lacks, for good.
func flipBit(shard []byte, at int) []byte {
	if at/8 == 5 {
		at -= 8
	}
	shard[at] ^= 1 << rand.IntN(8)
	return shard
}

func (c *command) rot() error {
	damages := []func(data []byte) []byte{
		func([]byte) []byte { return nil },
		func([]byte) []byte { return []byte{} },
		func(data []byte) []byte { return data[:1+rand.IntN(len(data))-min(1, len(data)-1)] },
		func(data []byte) []byte { return flipBit(data, rand.IntN(len(data))) },
		func(data []byte) []byte { return flipBit(data, rand.IntN(min(len(data), 60))) }, // in the header
	}
	c.locked(func() {
		for range c.N {
			disk := rand.IntN(c.diskCount())
			names := c.shardsOn(disk)
			if len(names) == 0 {
				continue
			}
			if name := names[rand.IntN(len(names))]; c.harm(name) {
				c.memory.disks.Damage(c.memory.DiskID(disk), name, damages[rand.IntN(len(damages))])
			}
		}
	})
	return nil
}

func (c *command) heal() error {
	const notAlone = -1
	before := notAlone
	c.locked(func() {
		if c.isAlone() {
			before = c.disks.changes
		}
	})
	var scrubbed health.ScrubSummary
	err := c.run(func(ctx context.Context, a *handle.Handle) (err error) {
		if scrubbed, err = health.Scrub(ctx, a, health.ScrubOptions{Watch: c.watch(), Deep: true, Restart: true}); err == nil {
			_, err = health.Repair(ctx, a, health.RepairOptions{Watch: c.watch(), All: true})
		}
		return err
	})
	c.locked(func() {
		if err == nil && c.faultless && scrubbed.UnreachableShards == 0 && before == c.disks.changes && c.isAlone() {
			clear(c.disks.harmed)
			c.disks.unknown = false
		}
	})
	return c.noLoss(err)
}

func (c *command) addDisk() error {
	skip := false
	c.locked(func() {
		skip = c.disks.added == mostAdded
		if !skip {
			c.disks.added++
		}
	})
	if skip {
		return errSkipped
	}
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := setup.AddDisks(ctx, a, setup.AddOptions{Host: "new"})
		return err
	}))
}

func (c *command) diskName() []string { return []string{string(c.Hardware.DiskID(c.N))} }

func (c *command) drain() error {
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		opts := health.DrainOptions{RepairOptions: health.RepairOptions{Watch: c.watch()}, NoWait: c.Flag}
		_, err := health.DrainDisks(ctx, a, c.diskName(), opts)
		return err
	}))
}

func (c *command) loseDisk() error {
	skip := false
	c.locked(func() {
		skip = c.disks.lost[c.N] || len(c.disks.lost) == c.plan.Site.ParityShards || c.catalog.ailing ||
			c.isRunning(func(other *command) bool { return other.Op == plan.Return }) || !c.harm(c.shardsOn(c.N)...)
		if !skip {
			c.disks.down[c.N], c.disks.lost[c.N], c.disks.destroyed[c.N] = true, true, c.Flag
			c.memory.TakeDown(c.N, false)
		}
	})
	if skip {
		return errSkipped
	}
	return c.noLoss(c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := health.LoseDisks(ctx, a, c.diskName(), health.LoseOptions{})
		return err
	}))
}

func (c *command) returnDisk() error {
	skip := false
	c.locked(func() {
		skip = c.disks.destroyed[c.N] || c.catalog.ailing || c.isRunning(func(other *command) bool { return other.Op == plan.Lose })
		if !skip && c.disks.lost[c.N] {
			c.catalog.backup = nil // in which the disk may be lost, whatever is written to it from now on
		}
	})
	if skip {
		return errSkipped
	}
	err := c.run(func(ctx context.Context, a *handle.Handle) error { return health.ReturnDisks(ctx, a, c.diskName()) })
	c.locked(func() {
		if err == nil && c.disks.lost[c.N] {
			delete(c.disks.lost, c.N)
			delete(c.disks.down, c.N)
			c.disks.returned[c.N] = true
			c.memory.BringBack(c.N)
		}
	})
	return c.noLoss(err)
}
