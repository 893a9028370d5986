// Package durability estimates what a geometry and a repair policy cost: the chance of losing data, and the traffic of
// repair.
//
// It has two models of a Site. Trials follow a sample of stripes shard by shard, while package placement chooses their
// disks and package lazyrepair judges them. A forecast computes the probabilities for one stripe, and so can estimate
// losses that are too rare for any trial to meet. It comes from a Markov chain or, for failures with a common cause, from surge.go.
// Where the forecast must simplify, it tries to overestimate loss. All times are in seconds.
package durability

import (
	"cmp"
	"math"

	"nlda/internal/host/config"
	"nlda/internal/sim"
	"nlda/stripe"
)

// rateYear is the year of 8,766 hours on which annual failure rates are defined, in seconds. All yearly rates use it.
const rateYear = 8766 * 3600

// Site describes a cluster, and data that is written to it at one moment and then kept for a length of time, the tenancy.
type Site struct {
	Disks, Hosts int
	DiskSize     config.Size
	Data         config.Size // 0 fills the disks
	Tenancy      sim.Span

	DataShards, ParityShards int
	ShardSize                config.Size
	Threshold                int // of lazy repair; 0 for the product's default

	Failures Failures
	Common
	// DeclareDelay is how long after a disk has died that it is declared lost. Until then its shards count as unreachable.
	DeclareDelay sim.Span
	// Each host is down OutageRate times a year, for OutageTime.
	OutageRate float64
	OutageTime sim.Span
	// SectorErrors is how many sectors of a disk become unreadable in a year.
	SectorErrors  float64
	ScrubInterval sim.Span // 0 for never
	ReadRate      float64  // times a year that each stripe is read whole

	RepairBandwidth config.Size // read and written in a second
	// SweepTime is the time from the start of a sweep by the repair coordinator to its first repair, or to its next sweep
	// if nothing is due.
	SweepTime sim.Span
}

// Limits that keep a run finite. No site comes near them.
const (
	mostDisks  = 100_000
	mostEvents = 1e6 // of one kind in the cluster, in a tenancy
	mostVisits = 1e4 // reads or scrubs of one stripe, in a tenancy
	mostLives  = 50  // failures of one disk or one shard, in a tenancy
)

func (s Site) validate() error {
	err := sim.FirstError(
		sim.Within("disks", s.Disks, 2, mostDisks),
		sim.Within("hosts", s.Hosts, 1, s.Disks),
		sim.CheckWidth(s.DataShards, s.ParityShards),
		sim.Within("shard-size", s.ShardSize, stripe.MinShardSize, stripe.MaxShardSize),
		sim.Within("disk-size", s.DiskSize, s.ShardSize, 1<<50),
		sim.Within("tenancy", s.Tenancy, sim.Hour, 100*sim.Year),
		sim.Within("outage-rate", s.OutageRate, 0, 365),
		sim.Within("outage-time", s.OutageTime, sim.Second, sim.Year),
		sim.Within("sector-errors", s.SectorErrors, 0, 1e9),
		sim.Within("scrub-interval", s.ScrubInterval, 0, 100*sim.Year),
		sim.Within("read-rate", s.ReadRate, 0, mostVisits),
		sim.Within("repair-bandwidth", s.RepairBandwidth, 1, 1<<50),
		sim.Within("sweep-time", s.SweepTime, sim.Second, sim.Year),
	)
	if err == nil && s.Threshold != 0 {
		err = sim.Within("threshold", s.Threshold, 1, s.ParityShards)
	}
	if err = sim.FirstError(err, s.Failures.validate(s.Disks, s.Tenancy)); err != nil {
		return err
	} else if err := s.validateCommon(); err != nil {
		return err
	}
	switch tenancy := s.Tenancy.Seconds(); {
	case s.Disks < s.shards():
		return sim.Invalid("--disks is %d: each of a stripe's %d shards needs its own. `fta sim odds` takes fewer", s.Disks, s.shards())
	case s.Data < 0 || float64(s.Data) > s.Capacity():
		return sim.Invalid("--data is %d bytes, but the disks hold %.0f", s.Data, s.Capacity())
	case s.downShare() > 0.5:
		return sim.Invalid("--outage-rate %v and --outage-time %v keep a host down more than half of the time", s.OutageRate, s.OutageTime)
	case s.OutageRate*float64(s.Hosts)*tenancy/rateYear > mostEvents:
		return sim.Invalid("--outage-rate %v makes more than %.0f outages in a --tenancy of %v", s.OutageRate, mostEvents, s.Tenancy)
	case s.rotRate()*tenancy > mostLives:
		return sim.Invalid("--sector-errors %v spoils each shard more than %d times in a --tenancy of %v", s.SectorErrors, mostLives, s.Tenancy)
	case s.ReadRate*tenancy/rateYear > mostVisits:
		return sim.Invalid("--read-rate %v makes more than %.0f reads in a --tenancy of %v", s.ReadRate, mostVisits, s.Tenancy)
	case s.ScrubInterval > 0 && s.Tenancy/s.ScrubInterval > mostVisits:
		return sim.Invalid("--scrub-interval %v makes more than %.0f scrubs in a --tenancy of %v", s.ScrubInterval, mostVisits, s.Tenancy)
	}
	return nil
}

func (s Site) shards() int { return s.DataShards + s.ParityShards }

func (s Site) layout() stripe.Layout {
	return stripe.Geometry{DataShards: s.DataShards, ParityShards: s.ParityShards, ShardSize: int(s.ShardSize)}.Full()
}

// Capacity returns the bytes of data that fit on the disks.
func (s Site) Capacity() float64 {
	l := s.layout()
	return math.Floor(float64(s.Disks)*float64(s.DiskSize)/float64(l.Shards()*l.ShardSize())) * float64(l.Capacity())
}

// Bytes returns how much data there is.
func (s Site) Bytes() float64 { return cmp.Or(float64(s.Data), s.Capacity()) }

// Stripes returns how many stripes hold the data.
func (s Site) Stripes() float64 { return math.Ceil(s.Bytes() / float64(s.layout().Capacity())) }

// meanShard is the mean size of a shard. Those of the last stripe shrink to fit what is left.
func (s Site) meanShard() float64 {
	l := s.layout()
	return max(stripe.MinShardSize, float64(l.ShardSize())*s.Bytes()/s.Stripes()/float64(l.Capacity()))
}

// rotRate is how often one shard gains an unreadable sector.
func (s Site) rotRate() float64 {
	return s.SectorErrors / rateYear * float64(s.ShardSize) / float64(s.DiskSize)
}

// downShare is the part of the time that a host is down.
func (s Site) downShare() float64 { return s.OutageRate * s.OutageTime.Seconds() / rateYear }

// moveTime returns how long the coordinator takes to read or write the given number of shards.
func (s Site) moveTime(shards int) float64 {
	return float64(shards) * s.meanShard() / float64(s.RepairBandwidth)
}
