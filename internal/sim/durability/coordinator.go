package durability

import (
	"math"
	"slices"

	"nlda/internal/catalog"
	"nlda/lazyrepair"
)

// coordinator models `fta admin repair --watch`. It sweeps, which here means that it reads all stripe records. It then
// repairs every stripe that it found due, worst first, and only then sweeps again.
type coordinator struct {
	queue []int
	// While nothing changes, a sweep would find nothing, so the model skips it. The next sweep is timed from idleSince, as
	// if the skipped ones had taken place.
	busy, changed bool
	idleSince     float64
}

// wake tells the coordinator that a sweep may find something.
func (t *trial) wake() {
	t.changed = true
	if t.busy || t.policy == None {
		return
	}
	t.busy = true
	every := t.site.SweepTime.Seconds()
	t.events.add(max(t.now, t.idleSince+math.Ceil((t.now-t.idleSince)/every)*every), event{kind: sweepBegins})
}

func (t *trial) sweep() {
	t.changed = false
	for i := range t.stripes {
		if s := &t.stripes[i]; t.worthJudging(s) && t.verdict(s).Reason != "" {
			t.queue = append(t.queue, i)
		}
	}
	// The product orders stripes of equal margin by their ids, which are random.
	t.rng.Shuffle(len(t.queue), func(i, j int) { t.queue[i], t.queue[j] = t.queue[j], t.queue[i] })
	slices.SortStableFunc(t.queue, func(a, b int) int { return t.stripes[a].verdict.Margin - t.stripes[b].verdict.Margin })
	t.events.add(t.now+t.site.SweepTime.Seconds(), event{kind: turnBegins})
}

// worthJudging reports whether a stripe might be due. It saves calling the judge for stripes that are below every trigger.
func (t *trial) worthJudging(s *sampled) bool {
	if s.lost || s.displaced || s.known >= t.triggers.earliest {
		return !s.lost
	}
	bad := s.known + s.silent
	if t.hosts.down == 0 {
		return bad >= t.triggers.withDown
	}
	for _, disk := range s.disks {
		if !t.hosts.reaches(disk) {
			bad++
		}
	}
	return bad >= t.triggers.withDown
}

func (t *trial) verdict(s *sampled) lazyrepair.Verdict {
	if s.lost {
		return lazyrepair.Verdict{}
	}
	if s.judgedAt != t.hosts.version {
		for index, disk := range s.disks {
			t.record.Shards[index] = catalog.Shard{Slot: uint64(disk), Defective: s.conditions[index] == defective}
			if s.conditions[index] == undeclared {
				hide(&t.record.Shards[index])
			}
		}
		s.verdict, s.judgedAt = t.hosts.judge().Of(t.record), t.hosts.version
		s.displaced = s.displaced && (s.verdict.Reason != "" || t.hosts.down > 0)
	}
	return s.verdict
}

// takeTurn starts the repair of the next stripe in the queue. A sampled stripe stands for many real ones, so the turn lasts
// as long as repairing all of those, and the sampled one is repaired at a random moment within it.
func (t *trial) takeTurn() {
	for len(t.queue) > 0 {
		stripe := t.queue[0]
		t.queue = t.queue[1:]
		v := t.verdict(&t.stripes[stripe])
		if v.Reason == "" || v.Margin < 0 && len(v.Rebuild) > 0 {
			continue
		}
		read, written := t.site.DataShards, len(v.Rebuild)+len(v.Move)
		if len(v.Rebuild) == 0 {
			read = written
		}
		took := t.site.moveTime(read + written)
		t.events.add(t.now+took*(1+(t.weight-1)*t.rng.Float64()), event{repairEnds, stripe})
		t.events.add(math.Nextafter(t.now+took*t.weight, math.Inf(1)), event{kind: turnBegins})
		return
	}
	t.busy, t.idleSince = false, t.now
	if t.changed {
		t.wake()
	}
}

func (t *trial) repair(stripe int) {
	s := &t.stripes[stripe]
	v := t.verdict(s)
	if v.Reason == "" {
		return
	}
	copying := len(v.Rebuild) == 0 && !slices.ContainsFunc(v.Move, func(index int) bool { return s.conditions[index] == rotten })
	if !copying && !t.fetch(s) {
		return
	}
	written := t.replace(stripe, slices.Concat(v.Rebuild, v.Move), !copying)
	t.repairs, t.written = t.repairs+1, t.written+written
	if copying {
		t.read += written
	} else {
		t.read += t.site.DataShards
	}
}
