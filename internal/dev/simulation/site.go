package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/core/handle"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/dev/simulation/steady"
	"nlda/internal/host/config"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/put"
	"nlda/internal/ops/snapshot"
)

const (
	leaseTerm = time.Second
	trashTime = 24 * time.Hour
)

// site is the state of a run.
type site struct {
	Options
	plan  plan.Plan
	began time.Time
	hosts []*host
	// console is the host from which the run is set up and checked. It has the true time and every key.
	console *host
	// memory is the hardware, unless that is real.
	memory *memory
	// records reads the stripe records that are in memory.
	records *stripetable.Table

	commands, daemons sync.WaitGroup
	// stopDaemons ends when endDaemons is called.
	stopDaemons context.Context
	endDaemons  context.CancelFunc
	// hardwareMu keeps two changes to the disks from overlapping, since they take time on real hardware.
	hardwareMu sync.Mutex
	heldUp     chan struct{}
	// calmed is closed when all faults are over, and no move is half done.
	calmed chan struct{}

	// mu guards all that follows, and the changing fields of hosts and processes. Nothing waits while it is held.
	mu     sync.Mutex
	result plan.Result
	model  *model.Model
	// step counts the steps that have begun, and stepBegins is closed by the next. calm is set after the last.
	step       int
	stepBegins chan struct{}
	calm       bool
	// running has the commands that may still have an effect.
	running   map[*command]bool
	processes []*process
	// halfMoved has a channel for each move that may be half done. It is closed once another command has finished the move.
	halfMoved []chan struct{}
	quotas    map[string]*quota
	// jobsWithFailures has the id of each job of which a step has failed.
	jobsWithFailures []string
	// clockChanges counts the jumps of clocks. jumpSoon ends beforeJump when time is about to be skipped.
	clockChanges int
	beforeJump   context.Context
	jumpSoon     context.CancelFunc
	// widestSkew is how far two readings of clocks may have differed at most.
	widestSkew time.Duration

	configText []byte
	config     *config.Config
	keys       keys
	disks      disks
	catalog    catalogState
}

// host is a mover.
type host struct {
	clock   *steady.Host
	keyring string
	daemon  *daemon
}

func newSite(p plan.Plan, opts Options) *site {
	s := &site{
		Options: opts, plan: p, began: time.Now(), heldUp: make(chan struct{}, 1), calmed: make(chan struct{}),
		stepBegins: make(chan struct{}),
		running:    map[*command]bool{}, quotas: map[string]*quota{}, result: plan.Result{Counts: map[string]int{}}, disks: newDisks(),
		console: &host{clock: &steady.Host{Boot: "console"}},
	}
	if s.Hardware == nil {
		s.memory = newMemory(p.Site)
		s.Hardware = s.memory
	}
	for i := range plan.Hosts {
		name := fmt.Sprint("host", i)
		s.hosts = append(s.hosts, &host{clock: &steady.Host{Boot: name}, keyring: filepath.Join(s.Dir, name, "keyring")})
	}
	s.stopDaemons, s.endDaemons = context.WithCancel(context.Background())
	s.beforeJump, s.jumpSoon = context.WithCancel(context.Background())
	s.console.keyring = s.hosts[0].keyring
	s.model = model.New(trashTime, s.clocks)
	return s
}

func (s *site) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// clocks returns the range of the hosts' times. The caller must be on the console.
func (s *site) clocks() (slowest, fastest time.Time) {
	var least, most int64
	for _, h := range s.hosts {
		least, most = min(least, h.clock.Skew), max(most, h.clock.Skew)
	}
	return time.Now().Add(time.Duration(least)), time.Now().Add(time.Duration(most))
}

func (s *site) configPath() string { return filepath.Join(s.Dir, config.FileName) }

func (s *site) writeConfig(cfg *config.Config) error {
	text := fmt.Appendf(nil, "trash_time = %q\nsha256 = %t\n%s[serve]\nlease = %q\nworkers = 2\n",
		trashTime, s.plan.Site.SHA256, cfg.Text(), 2*leaseTerm)
	defer s.locked(func() { s.configText = nil })
	return os.WriteFile(s.configPath(), text, 0o600)
}

// loadConfig returns the config as it is now, for a host.
func (s *site) loadConfig(on *host) (cfg *config.Config, err error) {
	s.locked(func() {
		text := s.configText
		if s.configText == nil || s.disks.added > 0 { // no other command changes the file
			text, err = os.ReadFile(s.configPath())
		}
		if err == nil && !bytes.Equal(text, s.configText) {
			s.configText = text
			s.config, err = config.Load(s.configPath())
		}
		if err == nil {
			cfg = new(*s.config)
			cfg.Keyring = on.keyring
		}
	})
	return cfg, err
}

// install makes the archive and its top directories, and starts the daemons.
func (s *site) install() error {
	ring, shape := cryptex.NewKeyring(), s.plan.Site
	s.keys.first = ring.Marshal()
	for _, h := range s.hosts {
		if err := errors.Join(os.Mkdir(filepath.Dir(h.keyring), 0o700), os.WriteFile(h.keyring, s.keys.first, 0o600)); err != nil {
			return err
		}
	}
	cfg := s.Hardware.Config()
	cfg.Keyring, cfg.DataShards, cfg.ParityShards, cfg.ShardSize = "keyring", shape.DataShards, shape.ParityShards, config.Size(shape.ShardSize)
	if err := s.writeConfig(cfg); err != nil {
		return err
	}
	p := s.newProcess("setup", s.console, shape.Seed)
	b, err := p.backends()
	if err != nil {
		return err
	}
	create := catalog.CreateFormat1
	if shape.Indexed {
		create = catalog.Create
	}
	if err := errors.Join(create(p.ctx, b.Table, ring), b.Close()); err != nil {
		return err
	}
	if err := p.use(makeTops); err != nil {
		return err
	}
	for i := range shape.Daemons {
		s.startDaemon(i)
	}
	return s.watchDeletions()
}

func makeTops(ctx context.Context, a *handle.Handle) error {
	if err := put.Mkdir(ctx, a, model.Tops...); err != nil {
		return err
	}
	for _, top := range model.Tops {
		mode, uid := "777", uint32(model.Admin)
		if top == model.PrivateTop {
			mode, uid = "700", uidOf(model.PrivateUser)
		}
		if _, err := edit.Chown(ctx, a, edit.Owner{UID: &uid, GID: &uid}, []string{top}, edit.ChangeOptions{}); err != nil {
			return err
		}
		if _, err := edit.Chmod(ctx, a, mode, []string{top}, edit.ChangeOptions{}); err != nil {
			return err
		}
	}
	return snapshot.Take(ctx, a)
}
