// Package kvs is a discrete-event model of a key-value service, after Wang and others (SC 2013). Each server has one queue for
// the messages that it packs and unpacks, and one for the requests that it does. The two run side by side, each in order of arrival.
//
// A [Cluster] carries any requests. [Uniform] gives it the published workload. All times are in seconds.
package kvs

import (
	"cmp"
	"slices"

	"nlda/internal/host/config"
	"nlda/internal/sim"
)

// Topology says how a request reaches the server that has its key.
type Topology string

// The topologies.
const (
	Single Topology = "single" // straight to the one central server
	Tree   Topology = "tree"   // to the client's own server, which gathers requests into one message for the central one
	Full   Topology = "full"   // to the client's own server, and from there in one hop
	Chord  Topology = "chord"  // to the client's own server, and from there along finger tables
)

// Topologies lists all topologies.
var Topologies = []Topology{Single, Tree, Full, Chord}

// Consistency says how the copies of a key are kept alike.
type Consistency string

// The kinds of consistency.
const (
	Strong   Consistency = "strong"   // the first copy does every request, and waits for all others to do a write
	Eventual Consistency = "eventual" // a random copy asks all others, and waits for a quorum
)

// Network is what messages cost.
type Network struct {
	Bandwidth             config.Size
	Latency, Pack, Unpack sim.Span
	// HoldSender keeps a sender's queue waiting for the latency too, and not only until the message has left.
	HoldSender bool
}

// PublishedNetwork is that of Wang and others, whose links carry 6.8 Gbit/s.
var PublishedNetwork = Network{Bandwidth: 6.8e9 / 8, Latency: 100 * sim.Microsecond, Pack: 50 * sim.Microsecond, Unpack: 50 * sim.Microsecond}

// Service describes the servers.
type Service struct {
	// Servers is the number that have clients of their own. Single and Tree keep the keys on a central server, and its copies.
	Servers  int
	Topology Topology
	// ClientSelection sends a request straight to its key's server. It needs the full topology.
	ClientSelection bool

	Copies      int
	Consistency Consistency
	// The quorums count the copy that asks the others. Zero means a majority.
	ReadQuorum, WriteQuorum int

	Network
	// RetryTime is how long after its request is lost that a client sends it again.
	RetryTime sim.Span
}

// MostServers is the size of the largest cluster.
const MostServers = 16_384

// Validate returns an error that names an impossible parameter.
func (s *Service) Validate() error {
	const mostCopies = 16
	err := sim.FirstError(
		sim.Within("servers", s.Servers, 1, MostServers),
		sim.Within("copies", s.Copies, 1, mostCopies),
		sim.Within("read-quorum", s.quorum(false), 1, s.Copies),
		sim.Within("write-quorum", s.quorum(true), 1, s.Copies),
		sim.Within("network-bandwidth", s.Bandwidth, 1<<10, 1<<50),
		sim.Within("latency", s.Latency, 0, sim.Second),
		sim.Within("pack-time", s.Pack, 0, sim.Second),
		sim.Within("unpack-time", s.Unpack, 0, sim.Second),
		sim.Within("retry-time", s.RetryTime, 0, sim.Hour),
	)
	switch {
	case err != nil:
		return err
	case !slices.Contains(Topologies, s.Topology):
		return sim.Invalid("--topology is %q: it must be one of %v", s.Topology, Topologies)
	case s.Consistency != Strong && s.Consistency != Eventual:
		return sim.Invalid("--consistency is %q: it must be %s or %s", s.Consistency, Strong, Eventual)
	case s.Consistency == Strong && s.ReadQuorum|s.WriteQuorum != 0:
		return sim.Invalid("--read-quorum and --write-quorum need --consistency %s", Eventual)
	case s.ClientSelection && s.Topology != Full:
		return sim.Invalid("--client-selection needs --topology %s", Full)
	case s.Copies > s.stores():
		return sim.Invalid("--copies is %d: each needs a server of its own, and there are only %d", s.Copies, s.Servers)
	}
	return nil
}

func (s *Service) central() bool { return s.Topology == Single || s.Topology == Tree }

// stores returns the number of servers that keep keys. They are the first ones, and form a ring.
func (s *Service) stores() int {
	if s.central() {
		return s.Copies
	}
	return s.Servers
}

// owners returns the number of servers among which the keys are divided.
func (s *Service) owners() int {
	if s.central() {
		return 1
	}
	return s.Servers
}

func (s *Service) quorum(write bool) int {
	if write {
		return cmp.Or(s.WriteQuorum, s.Copies/2+1)
	}
	return cmp.Or(s.ReadQuorum, s.Copies/2+1)
}

// Messages counts messages by their purpose. A call and its answer are two.
type Messages struct{ Request, Failure, Consistency int64 }
