package durability

import (
	"slices"

	"nlda/internal/sim"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/lazyrepair"
)

// hosts keeps track of which are down, and has a judge and a chooser that know it.
type hosts struct {
	policy lazyrepair.Policy
	disks  survey
	up     []bool
	down   int
	// version changes whenever a host does. It is never 0.
	version int

	// A judge takes long to learn a large cluster, so those of the common states are kept: by the one host that is
	// down, or by -1. They all look at the same disks, which are in that state again whenever they are asked.
	judges            map[int]*lazyrepair.Judge
	judgeNow          *lazyrepair.Judge
	allUp, chooserNow *placement.Chooser
}

func newHosts(s Site, policy Policy) *hosts {
	h := &hosts{policy: s.productPolicy(policy), disks: sim.Cluster(s.Disks, s.Hosts), up: make([]bool, s.Hosts), version: 1, judges: map[int]*lazyrepair.Judge{}}
	for host := range h.up {
		h.up[host] = true
	}
	h.allUp = placement.NewChooser(h.disks)
	return h
}

func (h *hosts) reaches(disk int) bool { return h.down == 0 || h.disks[disk].State == store.Up }

func (h *hosts) set(host int, up bool) {
	state, change := store.Down, 1
	if up {
		state, change = store.Up, -1
	}
	for disk := host; disk < len(h.disks); disk += len(h.up) {
		h.disks[disk].State = state
	}
	h.up[host], h.down, h.version, h.judgeNow, h.chooserNow = up, h.down+change, h.version+1, nil, nil
}

func (h *hosts) reset() {
	for host, up := range h.up {
		if !up {
			h.set(host, true)
		}
	}
}

func (h *hosts) judge() *lazyrepair.Judge {
	if h.judgeNow != nil {
		return h.judgeNow
	}
	if h.down > 1 {
		h.judgeNow = h.policy.Judge(h.disks)
		return h.judgeNow
	}
	key := slices.Index(h.up, false)
	if h.judges[key] == nil {
		h.judges[key] = h.policy.Judge(h.disks)
	}
	h.judgeNow = h.judges[key]
	return h.judgeNow
}

func (h *hosts) chooser() *placement.Chooser {
	if h.down == 0 {
		return h.allUp
	}
	if h.chooserNow == nil {
		h.chooserNow = placement.NewChooser(h.disks)
	}
	return h.chooserNow
}
