package catalogload

import (
	"cmp"
	"context"
	"maps"
	"math/rand/v2"
	"slices"

	"nlda/internal/catalog/rowstore"
	"nlda/internal/sim"
	"nlda/internal/sim/kvs"
)

// The purposes of random streams.
const (
	forCluster = iota
	forCalls
)

// replay is one run of a site.
type replay struct {
	Site
	cluster *kvs.Cluster
	rng     *rand.Rand
	// named has the partitions that commands can share, by their pattern and their number within it.
	named map[member]*partition
	// These count what has been done: the movers' rounds, gc's calls, and all calls.
	rounds, collected, calls int
}

type member struct {
	pattern string
	number  int
}

// process is a mover's commands, its polling, or gc.
type process struct {
	*replay
	// seen has the version in which it last saw each partition.
	seen    map[string]int
	isMover bool
}

func (s Site) replay(ctx context.Context, recording Recording) (Result, error) {
	r := &replay{Site: s, cluster: kvs.NewCluster(s.service(), sim.Rand(s.Seed, forCluster, 0)), rng: sim.Rand(s.Seed, forCalls, 0), named: map[member]*partition{}}
	var cycle script
	for _, command := range s.Commands {
		cycle = append(cycle, recording.script(s.Tree, command)...)
	}
	polls, collection := recording.script(Poll, Poll).flat(), recording.script(s.Tree, Collect).flat()
	for range s.Movers {
		mover, gap := r.newProcess(true), PollSeconds/float64(len(polls))
		mover.run(cycle, r.rng.IntN(len(cycle)))
		r.cluster.After(gap*r.rng.Float64(), func() { r.newProcess(false).trickle(polls, gap, new(int)) })
	}
	if s.GC {
		r.newProcess(false).trickle(collection, 0, &r.collected)
	}

	// The movers start at random places in their cycle, and soon bunch up where it is slow. That part is not measured.
	const leastRounds = 100_000
	rounds := max(2*len(cycle)*s.Movers, min(leastRounds, 2000*s.Movers))
	if err := r.runFor(ctx, rounds/4); err != nil {
		return Result{}, err
	}
	began, busy := r.cluster.Now(), make([]float64, s.OSDs)
	for osd := range busy {
		busy[osd] = r.cluster.Busy(osd)
	}
	for _, p := range r.named {
		p.calls, p.conflicts, p.busy, p.awaited = 0, 0, 0, 0
	}
	if err := r.runFor(ctx, rounds); err != nil {
		return Result{}, err
	}

	seconds, files := r.cluster.Now()-began, float64(cycle[0][0].Files)
	result := Result{
		OSDs: s.OSDs, Calls: float64(r.calls) / seconds, Partitions: r.loads(seconds),
		Files: files * float64(len(s.Commands)*r.rounds) / float64(len(cycle)) / seconds,
	}
	if s.GC {
		result.Freed = files * float64(r.collected) / float64(len(collection)) / seconds
	}
	for osd, before := range busy {
		result.BusiestOSD = max(result.BusiestOSD, min(1, (r.cluster.Busy(osd)-before)/seconds))
	}
	return result, nil
}

// runFor starts the counts anew, and runs until the movers have done so many rounds.
func (r *replay) runFor(ctx context.Context, rounds int) error {
	r.rounds, r.collected, r.calls = 0, 0, 0
	return r.cluster.Run(ctx, func() bool { return r.rounds >= rounds })
}

func (r *replay) loads(seconds float64) []Partition {
	busiest := map[string]Partition{}
	for _, key := range slices.SortedFunc(maps.Keys(r.named), func(a, b member) int { return a.number - b.number }) {
		if p := r.named[key]; p.busy/seconds > busiest[p.name].Busy {
			busiest[p.name] = Partition{
				Name: p.name, Calls: float64(p.calls) / seconds, Conflicts: float64(p.conflicts) / float64(p.calls),
				Busy: p.busy / seconds, Awaited: p.awaited / seconds / float64(r.Movers),
			}
		}
	}
	return slices.SortedFunc(maps.Values(busiest), func(a, b Partition) int { return cmp.Or(cmp.Compare(b.Busy, a.Busy), cmp.Compare(a.Name, b.Name)) })
}

func (r *replay) newProcess(isMover bool) *process { return &process{r, map[string]int{}, isMover} }

// choose returns the partition for one of some calls. As in Ceph, chance decides which OSD has it.
func (r *replay) choose(c *Calls) *partition {
	if c.Spread == 0 {
		return &partition{name: c.Partition, osd: r.rng.IntN(r.OSDs)}
	}
	key := member{c.Partition, r.rng.IntN(c.Spread)}
	if r.named[key] == nil {
		r.named[key] = &partition{name: c.Partition, osd: r.rng.IntN(r.OSDs)}
	}
	return r.named[key]
}

// run goes through a cycle of commands for ever, from some round on.
func (p *process) run(cycle script, round int) {
	left := 0
	done := func() {
		left--
		if left == 0 {
			p.rounds++
			p.run(cycle, (round+1)%len(cycle))
		}
	}
	for i := range cycle[round] {
		c := &cycle[round][i]
		for range c.Count {
			left++
			p.call(c, done)
		}
	}
}

// trickle makes calls for ever, one at a time and at random, with a gap between them.
func (p *process) trickle(calls []*Calls, gap float64, count *int) {
	p.call(calls[p.rng.IntN(len(calls))], func() {
		*count++
		p.cluster.After(gap, func() { p.trickle(calls, gap, count) })
	})
}

// call makes a call. If it is a swap that fails, it pauses, reads and tries again as the real code does, and gives up as late.
func (p *process) call(c *Calls, done func()) {
	to, began, tries := p.choose(c), p.cluster.Now(), 0
	var ended func(*request)
	ended = func(r *request) {
		tries++
		if r.failed && tries < rowstore.MaxTries {
			p.cluster.After(p.rng.Float64()*rowstore.LongestPause(tries).Seconds(), func() {
				// A swap sends the rows that were read, and as many new ones.
				read := &Calls{Kind: Read, Rows: c.Rows, Back: c.Out / 2}
				p.send(read, to, func(*request) { p.readOthers(c.Window-1, func() { p.send(c, to, ended) }) })
			})
			return
		}
		if p.isMover {
			to.awaited += p.cluster.Now() - began
		}
		done()
	}
	p.send(c, to, ended)
}

// readOthers stands for the small reads of other partitions that a swap depends on.
func (p *process) readOthers(count int, then func()) {
	if count == 0 {
		then()
		return
	}
	c := &Calls{Kind: Read, Rows: 1}
	p.send(c, p.choose(c), func(*request) { p.readOthers(count-1, then) })
}

func (p *process) send(c *Calls, to *partition, then func(*request)) {
	base := p.ReadTime.Seconds()
	if c.Kind != Read {
		base = p.WriteTime.Seconds() + p.CommitTime.Seconds()/max(1, float64(c.atOnce*p.Copies)/float64(p.OSDs))
	}
	r := &request{process: p, Calls: c, to: to, then: then}
	r.seconds = base + float64(c.Rows)*p.RowTime.Seconds() + float64(c.Out+c.Back)/float64(p.OSDBandwidth)
	p.calls++
	p.cluster.Send(&kvs.Request{
		Key: to.osd, Write: c.Kind != Read, Seconds: float32(r.seconds), Out: float32(c.Out), Back: float32(c.Back), Guard: r, Client: r,
	})
}
