package simulation

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"nlda/cryptex"
	"nlda/internal/core/handle"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/dev/simulation/steady"
	"nlda/internal/host/keyfile"
	"nlda/internal/store"
)

// process is one simulated process. All of its calls to the stores go through its method call.
type process struct {
	*site
	name     string
	host     *host
	seed     uint64
	isDaemon bool
	// mishapsBefore is how many mishaps the catalog had had when the process began.
	mishapsBefore int
	// ctx is cancelled by a signal or a crash.
	ctx       context.Context
	interrupt context.CancelFunc

	// The site's lock guards the rest.
	wrote  []store.ShardName
	random *rand.Rand
	// latency is how long its calls take, on average. Processes differ widely, so that one can do much between two calls of another.
	latency time.Duration
	armed   []plan.Fault // with At counting down
	struck  int          // how many faults there have been
	dead    bool
	// frozenUntil and cutUntil are numbers of steps. inLimbo counts the calls that are held up, or are to land later.
	frozenUntil, cutUntil, inLimbo int
}

func (s *site) newProcess(name string, on *host, seed uint64) *process {
	p := &process{site: s, name: name, host: on, seed: seed, random: rand.New(rand.NewPCG(seed, 1))}
	p.latency = time.Duration([]int{100, 200, 200, 500, 500, 3000}[p.random.IntN(6)]) * time.Microsecond
	p.ctx, p.interrupt = context.WithCancel(context.Background())
	s.locked(func() { s.processes, p.mishapsBefore = append(s.processes, p), s.catalog.mishaps })
	return p
}

// backends opens the stores, with the config and the keyring that the process's host has now.
func (p *process) backends() (b handle.Backends, err error) {
	b.LeaseTerm, b.SmallArchive = leaseTerm, p.plan.Site.SmallArchive
	if b.Config, err = p.loadConfig(p.host); err != nil {
		return b, err
	}
	readKeys := func() (*cryptex.Keyring, error) { return keyfile.Read(context.Background(), b.Config) }
	if p.host == p.console {
		readKeys = p.allKeys
	}
	if b.Ring, err = readKeys(); err != nil {
		return b, err
	}
	b.Ring.Follow(readKeys)
	shards, table, err := p.Hardware.Connect(context.Background(), b.Config)
	b.Shards, b.Table = faultyShards{shards, p}, faultyTable{table, p}
	return b, err
}

func (p *process) open(ctx context.Context) (*handle.Stores, error) {
	b, err := p.backends()
	if err != nil {
		return nil, err
	}
	stores, err := b.Open(ctx)
	if err == nil && p.plan.Site.Hedge && p.memory != nil {
		stores.ForSelf().Stripes().Hedge = 20 * time.Millisecond
	}
	return stores, err
}

var errCrashed = errors.New("the process has crashed")

// enter runs f as the process, with its host's clock. Whatever f returns counts for nothing if the process has crashed.
func (p *process) enter(seed uint64, f func() error) error {
	steady.Become(p.host.clock, seed)
	err := f()
	steady.Become(p.console.clock, ^seed)
	p.locked(func() {
		if p.dead {
			err = errCrashed
		}
	})
	return err
}

// work is what a command does with an open archive.
type work func(context.Context, *handle.Handle) error

// use opens the archive and does some work, as an admin.
func (p *process) use(do work) error { return p.useAs(admin, do) }

func (p *process) useAs(user int, do work) error {
	return p.enter(p.seed, func() error {
		stores, err := p.open(p.ctx)
		if err != nil {
			return err
		}
		return errors.Join(do(p.ctx, handleFor(stores, user)), stores.Close())
	})
}

// crash ends the process. Its goroutines run on, but no call that they make from now on reaches a store. The site must be locked.
func (p *process) crash() {
	p.dead = true
	p.struck++
	p.interrupt()
}

// exit says that the process has ended.
func (p *process) exit() {
	p.interrupt()
	p.locked(func() { p.processes = slices.DeleteFunc(p.processes, func(other *process) bool { return other == p }) })
}

func (p *process) arm(faults []plan.Fault) {
	p.locked(func() { p.armed = append(p.armed, faults...) })
}

// isHeldUp reports whether anything that the process has begun waits for a later step.
func (p *process) isHeldUp() (is bool) {
	p.locked(func() { is = p.inLimbo > 0 || !p.calm && p.step < p.frozenUntil })
	return is
}

// isWell reports whether no fault of the process lasts.
func (p *process) isWell() (is bool) {
	p.locked(func() { is = p.calm || p.step >= max(p.frozenUntil, p.cutUntil) })
	return is
}

func (p *process) faultCount() (n int) {
	p.locked(func() { n = p.struck })
	return n
}
