package rebuild

import (
	"cmp"
	"context"
	"iter"
	"math/bits"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"nlda/internal/sim"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
)

// Placement is a way to choose the disks of an object.
type Placement string

// The placements.
const (
	NLDA     Placement = "nlda"     // package placement, object by object
	CRUSH    Placement = "crush"    // a straw bucket of servers, with placement groups
	Ring     Placement = "ring"     // consistent hashing, with virtual nodes
	VRing    Placement = "vring"    // the same ring, with a look-up of its own for each piece
	Distance Placement = "distance" // the nearest servers on a circle
	XOR      Placement = "xor"      // the nearest by exclusive or
)

// Placements lists all placements.
var Placements = []Placement{NLDA, CRUSH, Ring, VRing, Distance, XOR}

// The purposes of random streams.
const (
	forLayout = iota
	forObjects
)

// object is an object that has lost pieces. It lists the disks with its surviving pieces, its lost disks, and the disks
// that take their place.
type object struct{ survivors, lost, spares []int }

// objects returns a function that draws among the objects that have lost pieces, each as likely as another.
func (s Scenario) objects(ctx context.Context) (func(*rand.Rand) object, error) {
	rng := sim.Rand(s.Seed, forLayout, 0)
	switch s.Placement {
	case NLDA:
		return s.fromChooser(), nil
	case CRUSH:
		return s.fromCells(ctx, s.straws(rng))
	case Ring:
		return s.fromCells(ctx, s.arcs(rng))
	case VRing:
		return s.fromLookUps(rng), nil
	case Distance:
		return s.fromCells(ctx, s.chains(2*s.Servers, func(key, nth int) int {
			// A key lies to one side of its nearest server, and the next nearest alternate from that side.
			step := (nth + 1) / 2
			if (key+nth)%2 == 0 {
				step = s.Servers - step
			}
			return (key/2 + step) % s.Servers
		}))
	default:
		return s.fromCells(ctx, s.chains(1<<bits.Len(uint(s.Servers-1)), func(key, nth int) int { return key ^ nth }))
	}
}

// fromChooser draws objects with the product's own placement. All disks are alike, so it can draw an object that has a
// piece on a lost disk by placing the first piece there and letting the chooser place the others.
func (s Scenario) fromChooser() func(*rand.Rand) object {
	disks := sim.Cluster(s.disks(), s.Servers)
	before := placement.NewChooser(disks)
	for i := range disks {
		if s.isLost(i) {
			disks[i].State = store.Lost
		}
	}
	after := placement.NewChooser(disks)
	return func(rng *rand.Rand) object {
		o := object{lost: []int{rng.IntN(s.lostDisks()) * s.Servers}}
		for _, disk := range before.Choose(rng, o.lost, s.Width-1) {
			if s.isLost(disk) {
				o.lost = append(o.lost, disk)
			} else {
				o.survivors = append(o.survivors, disk)
			}
		}
		o.spares = after.Choose(rng, o.survivors, len(o.lost))
		return o
	}
}

// fromLookUps draws objects whose pieces are each hashed onto a ring, as in a CRUSH bucket. A look-up that finds a server which has a
// piece already, or is lost, is repeated. So a piece goes to each server as often as that owns of the ring.
func (s Scenario) fromLookUps(rng *rand.Rand) func(*rand.Rand) object {
	upTo := make([]float64, s.Servers)
	for i := range s.Servers * s.VirtualNodes {
		upTo[i%s.Servers] += rng.ExpFloat64()
	}
	floats.CumSum(upTo, upTo)
	return func(rng *rand.Rand) object {
		servers, disks := []int{0}, []int{rng.IntN(s.lostDisks()) * s.Servers}
		for len(disks) <= s.Width {
			if server, _ := slices.BinarySearch(upTo, rng.Float64()*upTo[len(upTo)-1]); !slices.Contains(servers, server) {
				servers, disks = append(servers, server), append(disks, server+s.Servers*rng.IntN(s.DisksPerServer))
			}
		}
		return object{disks[1:s.Width], disks[:1], disks[s.Width:]}
	}
}

// cells yields the parts of a key space, each with its size. All keys of a cell prefer the same servers, in the same
// order. The order may repeat a server or name one that does not exist.
type cells = iter.Seq2[float64, iter.Seq[int]]

// fromCells draws objects from the cells that have a piece on a lost disk. A cell's pieces are on its first Width servers,
// and the next server takes over a lost piece. Within a server, all objects of a cell use the same disk.
func (s Scenario) fromCells(ctx context.Context, all cells) (func(*rand.Rand) object, error) {
	var hit []object
	var sizes []float64
	rng, takenBy, cell := sim.Rand(s.Seed, forLayout, 1), make([]int, s.Servers), 0
	disks := make([]int, 0, s.Width+1)
	for size, servers := range all {
		cell++
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		disks = disks[:0]
		for server := range servers {
			if server >= s.Servers || takenBy[server] == cell {
				continue
			}
			takenBy[server], disks = cell, append(disks, server+s.Servers*rng.IntN(s.DisksPerServer))
			if len(disks) < s.Width {
				continue
			}
			at := slices.IndexFunc(disks, s.isLost)
			if at >= 0 && len(disks) == s.Width {
				continue // one more server is needed as the spare
			}
			if at >= 0 {
				lost, others := disks[at], slices.Delete(slices.Clone(disks), at, at+1)
				hit, sizes = append(hit, object{others[:s.Width-1], []int{lost}, others[s.Width-1:]}), append(sizes, size)
			}
			break
		}
		if len(hit)*s.Width > 1<<26 {
			return nil, sim.Invalid("--placement %s is too fine to hold in memory: it needs fewer --placement-groups, --virtual-nodes or --disks-per-server", s.Placement)
		}
	}
	if len(hit) == 0 {
		return nil, sim.Invalid("--placement %s puts nothing on the lost %s: it needs more --placement-groups or --virtual-nodes", s.Placement, s.Lose)
	}
	upTo := floats.CumSum(sizes, sizes)
	return func(rng *rand.Rand) object {
		i, _ := slices.BinarySearch(upTo, rng.Float64()*upTo[len(upTo)-1])
		return hit[i]
	}, nil
}

// groupsPerDisk is within what Ceph advises, and comes to 64 groups for each disk at three replicas.
const groupsPerDisk = 192

func (s Scenario) groups() int { return cmp.Or(s.Groups, (groupsPerDisk*s.disks()+s.Width-1)/s.Width) }

// straws yields placement groups. For each attempt at a place in a group every server draws a straw, and the longest
// wins. The servers weigh the same, so no straw is scaled. Nothing is looked up twice, so a generator serves as the hash.
func (s Scenario) straws(rng *rand.Rand) cells {
	hash := rand.NewPCG(rng.Uint64(), rng.Uint64())
	winners := func(yield func(int) bool) {
		for more := true; more; {
			winner, longest := 0, uint64(0)
			for server := range s.Servers {
				if straw := hash.Uint64(); straw > longest {
					winner, longest = server, straw
				}
			}
			more = yield(winner)
		}
	}
	return func(yield func(float64, iter.Seq[int]) bool) {
		for range s.groups() {
			if !yield(1, winners) {
				return
			}
		}
	}
}

// arcs yields the stretches of a ring between virtual nodes. A key goes to the servers of the nodes that follow it.
func (s Scenario) arcs(rng *rand.Rand) cells {
	// Random points on a circle come in a random order, and the gaps between them are exponentially distributed.
	ring := make([]int32, s.Servers*s.VirtualNodes)
	for i := range ring {
		ring[i] = int32(i % s.Servers)
	}
	rng.Shuffle(len(ring), func(i, j int) { ring[i], ring[j] = ring[j], ring[i] })
	return func(yield func(float64, iter.Seq[int]) bool) {
		for first := range ring {
			following := func(yield func(int) bool) {
				for i := first; yield(int(ring[i%len(ring)])); {
					i++
				}
			}
			if !yield(rng.ExpFloat64(), following) {
				return
			}
		}
	}
}

// chains yields keys whose servers are the nearest by some measure, the servers being evenly spaced. Each key comes
// many times, so that its objects spread over the disks of those servers.
func (s Scenario) chains(keys int, nearest func(key, nth int) int) cells {
	return func(yield func(float64, iter.Seq[int]) bool) {
		for i := range keys * (1 + 32*(s.DisksPerServer-1)) {
			nearby := func(yield func(int) bool) {
				for nth := 0; yield(nearest(i%keys, nth)); {
					nth++
				}
			}
			if !yield(1, nearby) {
				return
			}
		}
	}
}
