package durability

import (
	"slices"

	"nlda/internal/sim"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/lazyrepair"
)

// hosts tracks which hosts are down, and provides a repair judge and a placement chooser for that state.
type hosts struct {
	policy lazyrepair.Policy
	disks  survey
	up     []bool
	down   int
	// version changes whenever a host goes down or comes back. It is never 0.
	version int

	// Making a judge for a large cluster is slow, so the judges for the common states are cached. The key is the one host
	// that is down, or -1 if all are up. The judges share the slice disks, which is safe because each is used only while
	// the disks are in the state that it was made for.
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
		h.judgeNow = h.policy.Judge(partlyDown{h.disks})
		return h.judgeNow
	}
	key := slices.Index(h.up, false)
	if h.judges[key] == nil {
		h.judges[key] = h.policy.Judge(partlyDown{h.disks})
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
