package placement

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"nlda/internal/store"
)

// Chooser does what Choose does, for many stripes on the same disks. It identifies disks by their indexes. It is not safe for
// concurrent use.
type Chooser struct {
	disks []diskLoad
	all   []host
	hosts []*host // those with at least one usable disk
	// usable are the disks that take shards, and upTo the running sum of their weights.
	usable []int
	upTo   []float64

	oneDomain bool
	best      []*host // reused by search
}

type diskLoad struct {
	shards int     // of the stripe that is being placed, like all counts in this file
	weight float64 // 0 if it takes no shards
	host   int     // its index in all; without pointers, the garbage collector skips the disks
}

// host is the usable disks of one host in one domain.
type host struct {
	name             [2]string // the domain's and the host's
	disks            []int
	size             int // how many disks it has, usable or not
	inDomain, onHost *int
	// least is the fewest shards on any of the disks, and weight is the total weight of the disks that have that few.
	least  int
	weight float64
	stale  bool
}

// NewChooser returns a chooser for the disks as they are now. It passes over those whose indexes are in avoid, as if they were down.
func NewChooser(disks []store.Disk, avoid ...int) *Chooser {
	avoided := make([]bool, len(disks))
	for _, i := range avoid {
		avoided[i] = true
	}
	takes := func(i int) bool { return disks[i].State == store.Up && disks[i].Weight > 0 && !avoided[i] }
	heaviest := 0.0
	for i := range disks {
		if takes(i) {
			heaviest = max(heaviest, disks[i].Weight)
		}
	}
	c := &Chooser{disks: make([]diskLoad, len(disks)), usable: make([]int, 0, len(disks)), upTo: make([]float64, 0, len(disks))}
	c.findHosts(disks)
	sum := 0.0
	for i := range disks {
		if !takes(i) {
			continue
		}
		h := &c.all[c.disks[i].host]
		if h.disks == nil {
			h.disks, c.hosts = make([]int, 0, h.size), append(c.hosts, h)
		}
		h.disks = append(h.disks, i)
		// Scaled so that no sum overflows and no weight vanishes.
		c.disks[i].weight = max(disks[i].Weight/heaviest, math.SmallestNonzeroFloat64)
		sum += c.disks[i].weight
		c.usable, c.upTo = append(c.usable, i), append(c.upTo, sum)
	}
	return c
}

// findHosts gives each disk its host.
func (c *Chooser) findHosts(disks []store.Disk) {
	counter := func(totals map[string]*int, name string) *int {
		if totals[name] == nil {
			totals[name] = new(int)
		}
		return totals[name]
	}
	indexes, inDomain, onHost := map[[2]string]int{}, map[string]*int{}, map[string]*int{}
	at := 0
	for i := range disks {
		name := [2]string{disks[i].Domain, disks[i].Host}
		// Disks are mostly numbered host by host, or across the hosts in turn. Trying those two first saves most look-ups.
		switch {
		case at < len(c.all) && c.all[at].name == name:
		case at+1 < len(c.all) && c.all[at+1].name == name:
			at++
		default:
			var known bool
			at, known = indexes[name]
			if !known {
				at, indexes[name] = len(c.all), len(c.all)
				c.all = append(c.all, host{name: name, inDomain: counter(inDomain, name[0]), onHost: counter(onHost, name[1]), stale: true})
			}
		}
		c.disks[i].host = at
		c.all[at].size++
	}
	c.oneDomain = len(inDomain) == 1
}

// Choose is like the function Choose, with disks given by their indexes.
func (c *Chooser) Choose(rng *rand.Rand, held []int, n int) []int {
	if len(c.usable) == 0 {
		return nil
	}
	c.add(1, held...)
	chosen := make([]int, n)
	for i := range chosen {
		disk, found := c.guess(rng)
		if !found {
			disk = c.search(rng)
		}
		chosen[i] = disk
		c.add(1, disk)
	}
	c.add(-1, held...)
	c.add(-1, chosen...)
	// Otherwise the heaviest disks would always get the first data shards, and so most of the reads.
	rng.Shuffle(n, func(i, j int) { chosen[i], chosen[j] = chosen[j], chosen[i] })
	return chosen
}

func (c *Chooser) add(shards int, disks ...int) {
	for _, i := range disks {
		d := &c.disks[i]
		h := &c.all[d.host]
		d.shards += shards
		*h.inDomain += shards
		*h.onHost += shards
		h.stale = true
	}
}

// guess is a shortcut that avoids a search when there are many hosts. It draws among all usable disks by weight, and accepts a
// disk only if none can be better. So each disk has the same chance as in a search.
func (c *Chooser) guess(rng *rand.Rand) (disk int, found bool) {
	for range len(c.hosts) / 32 {
		at, _ := slices.BinarySearch(c.upTo, rng.Float64()*c.upTo[len(c.upTo)-1])
		disk = c.usable[at]
		h := &c.all[c.disks[disk].host]
		if *h.onHost == 0 && (*h.inDomain == 0 || c.oneDomain) {
			return disk, true
		}
	}
	return 0, false
}

// search finds the hosts that have the best disks, and draws one of those disks by weight.
func (c *Chooser) search(rng *rand.Rand) (disk int) {
	c.best = c.best[:0]
	total := 0.0
	for _, h := range c.hosts {
		if h.stale {
			c.refresh(h)
		}
		order := -1
		if len(c.best) > 0 {
			best := c.best[0]
			order = cmp.Or(h.least-best.least, *h.inDomain-*best.inDomain, *h.onHost-*best.onHost)
		}
		if order < 0 {
			c.best, total = c.best[:0], 0
		}
		if order <= 0 {
			c.best, total = append(c.best, h), total+h.weight
		}
	}
	// If rounding makes the draw exceed the sum of the weights, the last host and its last disk are chosen.
	draw, h := rng.Float64()*total, c.best[0]
	for _, next := range c.best[1:] {
		if draw < h.weight {
			break
		}
		draw, h = draw-h.weight, next
	}
	for _, i := range h.disks {
		if d := &c.disks[i]; d.shards == h.least {
			disk, draw = i, draw-d.weight
			if draw < 0 {
				break
			}
		}
	}
	return disk
}

func (c *Chooser) refresh(h *host) {
	h.least, h.stale = math.MaxInt, false
	for _, i := range h.disks {
		switch d := &c.disks[i]; {
		case d.shards < h.least:
			h.least, h.weight = d.shards, d.weight
		case d.shards == h.least:
			h.weight += d.weight
		}
	}
}
