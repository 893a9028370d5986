// Package rebuild is a discrete-event model of rebuilding a lost disk or server, for comparing placements. It assumes that
// every defect is repaired at once. Package durability estimates whether that is needed.
package rebuild

import (
	"context"
	"math"
	"runtime"
	"slices"

	"nlda/internal/base/parallel"
	"nlda/internal/host/config"
	"nlda/internal/sim"
	"nlda/stripe"
)

// Unit is what is lost.
type Unit string

// The units.
const (
	Disk   Unit = "disk"
	Server Unit = "server"
)

// Start says when a rebuild begins, and so where it goes.
type Start string

// The starts.
const (
	AtOnce           Start = "at-once"           // onto spare room on the survivors
	AfterReplacement Start = "after-replacement" // onto the new hardware
)

// Scenario is one loss in one cluster.
type Scenario struct {
	Servers, DisksPerServer int
	DiskSize                config.Size // the data on each disk
	Lose                    Unit
	Start                   Start
	ReplaceTime             sim.Span

	// An object is kept as Width pieces, of which any Needed give the rest. For replicas that is 1.
	Needed, Width int
	PieceSize     config.Size
	Placement     Placement
	// Groups is the number of placement groups. If it is 0, there are enough for each disk to be in about groupsPerDisk of
	// them.
	Groups       int
	VirtualNodes int // of each server

	// A disk's bandwidth is for reads and writes together, and a link's for each direction.
	DiskBandwidth, NetworkBandwidth config.Size
	// Each server has BufferMemory for sending and as much for receiving, in buffers of at most BufferSize.
	BufferSize, BufferMemory config.Size
	// FTAs is the number of movers. If there are any, they pull the pieces. Otherwise the server that will store the result
	// does.
	FTAs int

	// Transfers is the most transfers that are simulated. If the rebuild needs more, a part is simulated and the result is
	// scaled up.
	Transfers int
	Seed      uint64
}

// Result is how a rebuild went.
type Result struct {
	BytesLost float64
	// Seconds is how long the rebuild takes, and SafeAfter how long after the loss it ends.
	Seconds, SafeAfter float64
	// BytesMoved is all that crosses the network, up to when the new hardware has what the placement wants on it.
	BytesMoved float64
	// Read and Written are bytes on each server's disks. The loss is on the first.
	Read, Written []float64
	// Simulated is the fraction of the rebuild that was simulated.
	Simulated float64
}

// Rate returns the bytes rebuilt in a second.
func (r Result) Rate() float64 { return r.BytesLost / r.Seconds }

// Run simulates scenarios side by side, once it has checked them all.
func Run(ctx context.Context, scenarios []Scenario) ([]Result, error) {
	for _, s := range scenarios {
		if err := s.validate(); err != nil {
			return nil, err
		}
	}
	results := make([]Result, len(scenarios))
	return results, parallel.Try(len(scenarios), min(runtime.GOMAXPROCS(0), 8), func(i int) (err error) {
		results[i], err = scenarios[i].run(ctx)
		return err
	})
}

func (s Scenario) validate() error {
	const mostDisks, petabyte = 200_000, 1 << 50
	err := sim.FirstError(
		sim.Within("servers", s.Servers, 2, 16_384),
		sim.Within("disks-per-server", s.DisksPerServer, 1, mostDisks/max(s.Servers, 1)),
		sim.Within("replicas", s.Width, s.Needed+1, stripe.MaxShards),
		sim.Within("disk-size", s.DiskSize, stripe.MinShardSize, petabyte),
		sim.Within("piece-size", s.PieceSize, stripe.MinShardSize, s.DiskSize),
		sim.Within("replace-time", s.ReplaceTime, 0, sim.Year),
		sim.Within("placement-groups", s.Groups, 0, 1<<24),
		sim.Within("virtual-nodes", s.VirtualNodes, 1, 1<<24/max(s.Servers, 1)),
		sim.Within("disk-bandwidth", s.DiskBandwidth, 1, petabyte),
		sim.Within("network-bandwidth", s.NetworkBandwidth, 1, petabyte),
		sim.Within("buffer-size", s.BufferSize, stripe.MinShardSize, petabyte),
		sim.Within("buffer-memory", s.BufferMemory, s.BufferSize, petabyte),
		sim.Within("ftas", s.FTAs, 0, 16_384),
		sim.Within("transfers", s.Transfers, 1000, 50_000_000),
	)
	switch {
	case err != nil:
		return err
	case s.Lose != Disk && s.Lose != Server:
		return sim.Invalid("--lose is %q: it must be %s or %s", s.Lose, Disk, Server)
	case s.Start != AtOnce && s.Start != AfterReplacement:
		return sim.Invalid("--start is %q: it must be %s or %s", s.Start, AtOnce, AfterReplacement)
	case !slices.Contains(Placements, s.Placement):
		return sim.Invalid("--placement is %q: it must be one of %v", s.Placement, Placements)
	case !s.Fits():
		return sim.Invalid("--servers is %d: --placement %s needs one for each of %d pieces, and one to spare", s.Servers, s.Placement, s.Width)
	case s.Width > s.disks()-s.lostDisks():
		return sim.Invalid("--servers %d and --disks-per-server %d leave fewer disks than an object's %d pieces", s.Servers, s.DisksPerServer, s.Width)
	case s.Lose == Server && (s.Width+s.Servers-1)/s.Servers > s.Width-s.Needed:
		return sim.Invalid("--servers is %d: one holds more shards of a stripe than --parity-shards %d can make good", s.Servers, s.Width-s.Needed)
	case s.rows() > s.Transfers/s.Needed:
		return sim.Invalid("with this --piece-size, --buffer-size and --buffer-memory, one piece takes more than --transfers %d", s.Transfers)
	case s.Placement == CRUSH && float64(s.groups())*float64(s.Width*s.Servers) > 1e11:
		return sim.Invalid("--placement-groups %d are too many to place on --servers %d", s.groups(), s.Servers)
	}
	return nil
}

// Fits reports whether there are enough servers for the placement. Only NLDA puts several pieces of an object on one
// server.
func (s Scenario) Fits() bool { return s.Placement == NLDA || s.Width < s.Servers }

func (s Scenario) disks() int { return s.Servers * s.DisksPerServer }

func (s Scenario) serverOf(disk int) int { return disk % s.Servers }

func (s Scenario) isLost(disk int) bool {
	return disk == 0 || s.Lose == Server && s.serverOf(disk) == 0
}

func (s Scenario) lostDisks() int {
	if s.Lose == Server {
		return s.DisksPerServer
	}
	return 1
}

// rows returns the number of parts in which a piece is moved. One part of each needed piece must fit in memory at the same
// time.
func (s Scenario) rows() int {
	most := max(1, min(s.BufferSize, s.BufferMemory/config.Size(s.Needed)))
	return int((s.PieceSize + most - 1) / most)
}

func (s Scenario) run(ctx context.Context) (Result, error) {
	draw, err := s.objects(ctx)
	if err != nil {
		return Result{}, err
	}
	lost := float64(s.lostDisks()) * float64(s.DiskSize)
	wanted := min(math.Ceil(lost/float64(s.PieceSize)), float64(s.Transfers/s.Needed/s.rows()))
	c, rng, pieces := newCluster(s), sim.Rand(s.Seed, forObjects, 0), 0
	for float64(pieces) < wanted {
		if err := ctx.Err(); err != nil {
			return Result{}, err
		}
		o := draw(rng)
		for i := range s.Needed { // any of the survivors will do
			j := i + rng.IntN(len(o.survivors)-i)
			o.survivors[i], o.survivors[j] = o.survivors[j], o.survivors[i]
		}
		targets := o.spares
		if s.Start == AfterReplacement {
			targets = o.lost
		}
		c.order(o.survivors[:s.Needed], targets)
		pieces += len(targets)
	}
	if err := c.run(ctx); err != nil {
		return Result{}, err
	}

	r := Result{BytesLost: lost, Simulated: min(1, float64(pieces)*float64(s.PieceSize)/lost)}
	scale := lost / (float64(pieces) * float64(s.PieceSize))
	r.Seconds, r.BytesMoved = c.now*scale, c.moved*scale
	for _, server := range c.nodes[:s.Servers] {
		r.Read, r.Written = append(r.Read, server.read*scale), append(r.Written, server.written*scale)
	}
	r.SafeAfter = r.Seconds
	if s.Start == AfterReplacement {
		r.SafeAfter += s.ReplaceTime.Seconds()
	} else if s.Placement != NLDA { // a computed placement must later move the pieces back; a recorded one need not
		r.BytesMoved += lost
	}
	return r, nil
}
