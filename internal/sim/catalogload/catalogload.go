// Package catalogload runs the archive's own calls to its catalog on the model of package kvs, to find how many OSDs the catalog
// needs. The calls were recorded from the real commands. On RADOS the catalog is a full topology with client selection and strong
// copies. All times are in seconds.
package catalogload

import (
	"context"
	"runtime"
	"slices"

	"nlda/internal/base/parallel"
	"nlda/internal/host/config"
	"nlda/internal/sim"
	"nlda/internal/sim/kvs"
)

// Site is some movers that run commands as fast as the catalog answers. File data takes no time to move.
type Site struct {
	Movers, OSDs, Copies int
	// Each mover runs Commands in turn, on the recorded tree named Tree. Each also polls, and with GC one more runs gc without a pause.
	Tree     string
	Commands []string
	GC       bool
	Costs
	Seed uint64
}

// Costs are those of the hardware.
type Costs struct {
	// An OSD takes ReadTime or WriteTime for a call, and more for each row and byte. Each copy takes as long for a write.
	ReadTime, WriteTime, RowTime sim.Span
	OSDBandwidth                 config.Size
	// CommitTime comes on top of a write. The writes that a command sends to an OSD at once share it.
	CommitTime sim.Span
	// DecodeRate is how many bytes of an answer a mover works through in a second.
	DecodeRate config.Size
	kvs.Network
}

// DefaultCosts has the processor times that `make bench-catalog` has measured, and the published network.
var DefaultCosts = Costs{
	ReadTime: 70 * sim.Microsecond, WriteTime: 190 * sim.Microsecond, CommitTime: 200 * sim.Microsecond, RowTime: 3 * sim.Microsecond,
	OSDBandwidth: 512 << 20, DecodeRate: 32 << 20, Network: kvs.PublishedNetwork,
}

// Result is the steady state of a site.
type Result struct {
	OSDs int
	// Files counts those that are put, got or listed in a second, and Freed those that gc frees.
	Files, Freed, Calls float64
	// BusiestOSD is the share of the time that it works.
	BusiestOSD float64
	// Partitions has the busiest first.
	Partitions []Partition
}

// Partition is the load on a partition or, for a pattern, on the busiest of those that match.
type Partition struct {
	Name string
	// Calls is for a second. Conflicts is the share of them that were swaps which failed.
	Calls, Conflicts float64
	// Busy is the share of the time that its OSD works on it. Awaited is the share of their time that the movers wait for it.
	Busy, Awaited float64
}

func (s Site) service() kvs.Service {
	return kvs.Service{Servers: s.OSDs, Topology: kvs.Full, ClientSelection: true, Copies: s.Copies, Consistency: kvs.Strong, Network: s.Network}
}

func (s Site) validate(r Recording) error {
	service := s.service()
	err := sim.FirstError(
		sim.Within("movers", s.Movers, 1, 1000),
		sim.Within("osds", s.OSDs, 1, kvs.MostServers),
		service.Validate(),
		sim.Within("read-time", s.ReadTime, sim.Microsecond, sim.Second/10),
		sim.Within("write-time", s.WriteTime, sim.Microsecond, sim.Second/10),
		sim.Within("commit-time", s.CommitTime, 0, sim.Second/10),
		sim.Within("row-time", s.RowTime, 0, sim.Second/100),
		sim.Within("osd-bandwidth", s.OSDBandwidth, 1<<20, 1<<50),
		sim.Within("decode-rate", s.DecodeRate, 1<<20, 1<<50),
	)
	known := []string{Put, Get, List}
	switch {
	case err != nil:
		return err
	case !slices.Contains(r.trees(), s.Tree):
		return sim.Invalid("--workload is %q: it must be one of %v", s.Tree, r.trees())
	case len(s.Commands) == 0 || len(s.Commands) > 100 || slices.ContainsFunc(s.Commands, func(c string) bool { return !slices.Contains(known, c) }):
		return sim.Invalid("--commands is %q: it must list from 1 to 100 of %v", s.Commands, known)
	}
	return nil
}

// recording returns the recording, if the site is valid.
func (s Site) recording() (Recording, error) {
	r, err := Recorded()
	if err != nil {
		return nil, err
	}
	return r, s.validate(r)
}

// Run simulates the site.
func (s Site) Run(ctx context.Context) (Result, error) {
	r, err := s.recording()
	if err != nil {
		return Result{}, err
	}
	return s.replay(ctx, r)
}

// Sizing is how a site does with other numbers of OSDs.
type Sizing struct {
	// Needed is the fewest OSDs among Tried that reach the target, or 0 if none does.
	Needed int
	Tried  []Result
}

// Size finds how many OSDs a site needs for so many files a second. It tries ever more, until the target is reached.
func (s Site) Size(ctx context.Context, target float64) (z Sizing, err error) {
	r, err := s.recording()
	if err := sim.FirstError(err, sim.Within("target", target, 1e-3, 1e12)); err != nil {
		return z, err
	}
	sizes := slices.DeleteFunc([]int{1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 64, 256}, func(osds int) bool { return osds < s.Copies })
	for some := range slices.Chunk(sizes, runtime.GOMAXPROCS(0)) {
		results := make([]Result, len(some))
		err := parallel.Try(len(some), len(some), func(i int) (err error) {
			other := s
			other.OSDs = some[i]
			results[i], err = other.replay(ctx, r)
			return err
		})
		if err != nil {
			return z, err
		}
		for _, result := range results {
			z.Tried = append(z.Tried, result)
			if result.Files >= target {
				z.Needed = result.OSDs
				return z, nil
			}
		}
	}
	return z, nil
}
