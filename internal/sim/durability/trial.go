package durability

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"nlda/internal/sim"
	"nlda/lazyrepair"
)

// The purposes of random streams. Each policy meets the same disk failures, outages, errors and reads.
const (
	forProbe = iota
	forPlacement
	forEvents
	forRepair
	forWaits
	forCommon
	forScenarios
)

// tally is what happened to the sample in one trial.
type tally struct {
	failures, lost, repairs int
	read, written, healed   int // shards
}

type condition uint8

const (
	sound      condition = iota
	rotten               // damaged, but no read or scrub has found that yet
	undeclared           // on a dead disk that has not been declared lost yet
	defective
)

// sampled is a stripe that a trial follows.
type sampled struct {
	disks      []int
	conditions []condition
	// bad counts the shards that are not sound. known counts those of them that are defective, and silent the undeclared ones.
	bad, known, silent int
	lost               bool
	// displaced says that shards were written while a host was down, so the stripe may break the placement rule.
	displaced bool
	// verdict is valid while judgedAt equals the version of the trial's hosts.
	verdict  lazyrepair.Verdict
	judgedAt int
}

type shardRef struct{ stripe, index int32 }

// death is a disk that has died, with the shards that it had.
type death struct {
	disk   int
	shards []shardRef
}

// trial is one tenancy under one policy.
type trial struct {
	*lane
	eventRNG, rng *rand.Rand
	events        eventQueue
	now           float64
	stripes       []sampled
	onDisk        [][]shardRef // may also have shards that have since moved away
	deaths        []death      // if there is a delay before they are declared
	scrubPhase    float64
	coordinator
	tally
}

func (l *lane) runTrial(ctx context.Context, number int) (tally, error) {
	t := &trial{lane: l, eventRNG: sim.Rand(l.seed, forEvents, number), rng: sim.Rand(l.seed, forRepair, number)}
	t.begin(l.site.drawCommonFailures(sim.Rand(l.seed, forCommon, number)))
	for len(t.events) > 0 && ctx.Err() == nil {
		next := t.events.next()
		t.now = next.at
		if t.now >= l.site.Tenancy.Seconds() {
			break
		}
		t.handle(next.event)
	}
	return t.tally, ctx.Err()
}

func (t *trial) begin(common []failure) {
	t.hosts.reset()
	t.stripes, t.onDisk = make([]sampled, len(t.placed)), make([][]shardRef, t.site.Disks)
	failures := append(t.site.drawFailures(t.eventRNG), common...)
	t.failures = len(failures)
	for _, f := range failures {
		t.events.add(f.at, event{diskFails, f.disk})
		t.onDisk[f.disk] = []shardRef{}
	}
	for i, disks := range t.placed {
		t.stripes[i] = sampled{disks: make([]int, len(disks)), conditions: make([]condition, len(disks))}
		for index, disk := range disks {
			t.put(i, index, disk)
		}
	}
	t.scrubPhase = t.eventRNG.Float64()
	for host := range t.site.Hosts {
		t.nextOutage(host)
	}
	t.nextRot()
	t.nextRead()
}

// put places a shard on a disk. Only the disks that will fail in this trial keep a list of their shards.
func (t *trial) put(stripe, index, disk int) {
	t.stripes[stripe].disks[index] = disk
	if t.onDisk[disk] != nil {
		t.onDisk[disk] = append(t.onDisk[disk], shardRef{int32(stripe), int32(index)})
	}
}

// recur schedules the next event of a Poisson process.
func (t *trial) recur(rate float64, e event) {
	if rate > 0 {
		t.events.add(t.now+t.eventRNG.ExpFloat64()/rate, e)
	}
}

func (t *trial) nextOutage(host int) {
	t.recur(t.site.OutageRate/rateYear/(1-t.site.downShare()), event{hostFails, host})
}

func (t *trial) nextRot() {
	t.recur(t.site.rotRate()*float64(t.site.shards()*len(t.stripes)), event{sectorRots, t.eventRNG.IntN(len(t.stripes))})
}

func (t *trial) nextRead() {
	t.recur(t.site.ReadRate/rateYear*float64(len(t.stripes)), event{readArrives, t.eventRNG.IntN(len(t.stripes))})
}

func (t *trial) handle(e event) {
	switch e.kind {
	case diskFails:
		t.fail(e.subject)
	case lossIsDeclared:
		t.declare(t.deaths[e.subject])
	case hostFails:
		t.hosts.set(e.subject, false)
		t.events.add(t.now+t.site.OutageTime.Seconds(), event{hostReturns, e.subject})
		t.wake()
	case hostReturns:
		t.hosts.set(e.subject, true)
		t.nextOutage(e.subject)
		t.wake()
	case sectorRots:
		t.rot(e.subject, t.eventRNG.IntN(t.site.shards()))
		t.nextRot()
	case scrubArrives:
		t.scrub(e.subject)
	case readArrives:
		t.heal(e.subject)
		t.nextRead()
	case sweepBegins:
		t.sweep()
	case turnBegins:
		t.takeTurn()
	case repairEnds:
		t.repair(e.subject)
	}
}

func (t *trial) fail(disk int) {
	to := defective
	if delay := t.site.DeclareDelay.Seconds(); delay > 0 {
		t.events.add(t.now+delay, event{lossIsDeclared, len(t.deaths)})
		to, t.deaths = undeclared, append(t.deaths, death{disk, slices.Clone(t.onDisk[disk])})
	}
	for _, shard := range t.onDisk[disk] {
		if s := &t.stripes[shard.stripe]; s.disks[shard.index] == disk {
			t.set(s, int(shard.index), max(to, s.conditions[shard.index]))
		}
	}
	t.onDisk[disk] = t.onDisk[disk][:0]
}

func (t *trial) declare(d death) {
	for _, shard := range d.shards {
		if s := &t.stripes[shard.stripe]; s.disks[shard.index] == d.disk && s.conditions[shard.index] == undeclared {
			t.set(s, int(shard.index), defective)
		}
	}
}

// set changes the condition of a shard.
func (t *trial) set(s *sampled, index int, to condition) {
	if s.lost {
		return
	}
	count := func(c condition, n int) {
		if c != sound {
			s.bad += n
		}
		if c == defective {
			s.known += n
		}
		if c == undeclared {
			s.silent += n
		}
	}
	count(s.conditions[index], -1)
	count(to, 1)
	s.conditions[index], s.judgedAt = to, 0
	s.lost = s.bad > t.site.ParityShards
	if s.lost {
		t.lost++
	} else if to >= undeclared {
		t.wake()
	}
}

func (t *trial) rot(stripe, index int) {
	if s := &t.stripes[stripe]; s.conditions[index] == sound {
		t.set(s, index, rotten)
		t.awaitScrub(stripe, t.now)
	}
}

// awaitScrub schedules the scrub's first visit to a stripe after the given time. The scrub visits the stripes in order, at
// an even pace.
func (t *trial) awaitScrub(stripe int, after float64) {
	if interval := t.site.ScrubInterval.Seconds(); interval > 0 {
		phase := t.scrubPhase + float64(stripe)/float64(len(t.stripes))
		t.events.add((math.Ceil(after/interval-phase)+phase)*interval, event{scrubArrives, stripe})
	}
}

func (t *trial) scrub(stripe int) {
	s, missed := &t.stripes[stripe], false
	for index, c := range s.conditions {
		if c == rotten && t.hosts.reaches(s.disks[index]) {
			t.set(s, index, defective)
		} else if c == rotten {
			missed = true
		}
	}
	if missed {
		t.awaitScrub(stripe, t.now+t.site.ScrubInterval.Seconds()/2)
	}
}

// fetch reads a stripe as the product does, data shards first, and so finds rot only in the shards that it needs. It
// reports whether enough sound shards were reachable.
func (t *trial) fetch(s *sampled) bool {
	got := 0
	for index := 0; index < len(s.disks) && got < t.site.DataShards; index++ {
		switch {
		case !t.hosts.reaches(s.disks[index]):
		case s.conditions[index] == sound:
			got++
		case s.conditions[index] == rotten:
			t.set(s, index, defective)
		}
	}
	return got == t.site.DataShards
}

func (t *trial) heal(stripe int) {
	if s := &t.stripes[stripe]; t.policy != None && !s.lost && s.bad > 0 && t.fetch(s) {
		t.healed += t.replace(stripe, nil, true)
	}
}

// replace rewrites the shards of a stripe that are listed in due and, if the stripe was fetched, all its defective shards
// too. It returns the number of shards written.
func (t *trial) replace(stripe int, due []int, fetched bool) int {
	s, going := &t.stripes[stripe], make([]bool, t.site.shards())
	for _, index := range due {
		going[index] = true
	}
	held, indexes := make([]int, 0, len(s.disks)), []int{}
	for index, disk := range s.disks {
		if going[index] || fetched && s.conditions[index] == defective {
			indexes = append(indexes, index)
		} else if s.conditions[index] != defective {
			held = append(held, disk)
		}
	}
	for i, disk := range t.hosts.chooser().Choose(t.rng, held, len(indexes)) {
		t.put(stripe, indexes[i], disk)
		t.set(s, indexes[i], sound)
	}
	if t.hosts.down > 0 || s.displaced {
		s.displaced = true
		t.wake()
	}
	return len(indexes)
}
