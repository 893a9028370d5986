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
	host   *host
}

// host is the usable disks of one host in one domain.
type host struct {
	disks            []int
	inDomain, onHost *int
	// least is the fewest shards on any of the disks, and weight is the total weight of the disks that have that few.
	least  int
	weight float64
	stale  bool
}

// NewChooser returns a chooser for the disks as they are now.
func NewChooser(disks []store.Disk) *Chooser {
	takes := func(d store.Disk) bool { return d.State == store.Up && d.Weight > 0 }
	heaviest := 0.0
	for _, d := range disks {
		if takes(d) {
			heaviest = max(heaviest, d.Weight)
		}
	}
	counter := func(totals map[string]*int, name string) *int {
		if totals[name] == nil {
			totals[name] = new(int)
		}
		return totals[name]
	}
	c, sum := &Chooser{disks: make([]diskLoad, len(disks))}, 0.0
	hosts, inDomain, onHost := map[[2]string]*host{}, map[string]*int{}, map[string]*int{}
	for i, d := range disks {
		h := hosts[[2]string{d.Domain, d.Host}]
		if h == nil {
			h = &host{inDomain: counter(inDomain, d.Domain), onHost: counter(onHost, d.Host), stale: true}
			hosts[[2]string{d.Domain, d.Host}] = h
		}
		c.disks[i].host = h
		if !takes(d) {
			continue
		}
		h.disks = append(h.disks, i)
		if len(h.disks) == 1 {
			c.hosts = append(c.hosts, h)
		}
		// Scaled so that no sum overflows and no weight vanishes.
		c.disks[i].weight = max(d.Weight/heaviest, math.SmallestNonzeroFloat64)
		sum += c.disks[i].weight
		c.usable, c.upTo = append(c.usable, i), append(c.upTo, sum)
	}
	c.oneDomain = len(inDomain) == 1
	return c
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
		d.shards += shards
		*d.host.inDomain += shards
		*d.host.onHost += shards
		d.host.stale = true
	}
}

// guess is a shortcut that avoids a search when there are many hosts. It draws among all usable disks by weight, and accepts a
// disk only if none can be better. So each disk has the same chance as in a search.
func (c *Chooser) guess(rng *rand.Rand) (disk int, found bool) {
	for range len(c.hosts) / 32 {
		at, _ := slices.BinarySearch(c.upTo, rng.Float64()*c.upTo[len(c.upTo)-1])
		disk = c.usable[at]
		h := c.disks[disk].host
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
