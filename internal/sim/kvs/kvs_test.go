package kvs

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/dev/treetest"
	"nlda/internal/sim"
)

const us = sim.Microsecond

// published is the machine of Wang and others (SC 2013).
func published(servers int, topology Topology) Uniform {
	return Uniform{
		Service: Service{
			Servers: servers, Topology: topology, Copies: 1, Consistency: Strong, RetryTime: 10_000 * us,
			Network: PublishedNetwork,
		},
		ClientsPerServer: 1024, RequestsPerClient: 10, RequestTime: 500 * us, MessageSize: 10_000, Seed: 1,
	}
}

// small has a few clients, who make enough requests to keep the servers busy.
func small(topology Topology) Uniform {
	u := published(8, topology)
	u.ClientsPerServer, u.RequestsPerClient = 128, 12
	return u
}

func run(t testing.TB, u Uniform) Result {
	r, err := u.Run(t.Context())
	treetest.Must(t, err)
	if want := u.Servers * u.ClientsPerServer * u.RequestsPerClient; r.Answered+r.Failed != want {
		t.Errorf("%d of %d requests were answered, and %d failed", r.Answered, want, r.Failed)
	}
	return r
}

// The published runs have 10,240 requests for each server. These have fewer clients, and are scaled up.
func TestPublishedMessageCounts(t *testing.T) {
	for _, c := range []struct {
		servers, copies     int
		topology            Topology
		consistency         Consistency
		requests, forCopies float64
	}{
		{1024, 1, Full, Strong, 41_922_386, 0},
		{1024, 1, Chord, Strong, 146_570_700, 0},
		{256, 1, Full, Strong, 10_465_436, 0},
		{256, 1, Chord, Strong, 31_279_104, 0},
		{1024, 3, Full, Strong, 41_922_386, 20_985_110},
		{1024, 3, Chord, Strong, 146_570_700, 20_979_146},
		{1024, 3, Full, Eventual, 41_922_386, 41_954_552},
		{1024, 3, Chord, Eventual, 146_570_700, 41_951_924},
	} {
		u := published(c.servers, c.topology)
		u.ClientsPerServer, u.Copies, u.Consistency = 2, c.copies, c.consistency
		m, what := run(t, u).Messages, fmt.Sprint(c)
		treetest.Near(t, what+": for requests", 512*float64(m.Request), c.requests, 0.01)
		treetest.Near(t, what+": for consistency", 512*float64(m.Consistency)+1, c.forCopies+1, 0.02)
		if m.Failure != 0 {
			t.Errorf("%s: %d messages for failures", what, m.Failure)
		}
	}
}

func TestALoneClientWaitsForEachCost(t *testing.T) {
	const message, request = 50e-6 + 10_000/850e6 + 100e-6 + 50e-6, 500e-6
	for name, c := range map[string]struct {
		change         func(*Uniform)
		fastest, worst float64
	}{
		"single":        {func(*Uniform) {}, 2*message + request, 2*message + request},
		"a held sender": {func(u *Uniform) { u.HoldSender = true }, 2*message + request, 2*message + request},
		"tree":          {func(u *Uniform) { u.Topology = Tree }, 4*message + request, 4*message + request},
		"strong":        {func(u *Uniform) { u.Copies = 2 }, 2*message + request, 4*message + 2*request},
		// The coordinator does the request while the other copy does.
		"eventual": {func(u *Uniform) { u.Copies, u.Consistency = 2, Eventual }, 4*message + request, 4*message + request},
	} {
		u := published(1, Single)
		u.ClientsPerServer, u.RequestsPerClient = 1, 30
		c.change(&u)
		r := run(t, u)
		treetest.Near(t, name+": the least latency", r.Latency(0), c.fastest, 1e-5)
		treetest.Near(t, name+": the highest", r.Latency(1), c.worst, 1e-5)
	}
}

func TestAQuorumOfOneDoesNotWait(t *testing.T) {
	u := published(1, Single)
	u.ClientsPerServer = 1
	alone := run(t, u)
	u.Copies, u.Consistency, u.ReadQuorum, u.WriteQuorum = 3, Eventual, 1, 1
	r := run(t, u)
	treetest.Near(t, "the latency", r.Latency(0), alone.Latency(0), 1e-5)
	treetest.Near(t, "the messages", float64(r.Messages.Consistency), 4*10, 0)
}

func TestTheLongerQueueSetsTheEfficiency(t *testing.T) {
	const send, hops = 50 + 10_000/850.0, 2 // on a chord of 8
	for name, c := range map[string]struct {
		topology Topology
		change   func(*Uniform)
		want     float64
	}{
		"requests":        {Single, func(*Uniform) {}, 1},
		"strong copies":   {Full, func(u *Uniform) { u.Copies = 3 }, 1.0 / 2},
		"eventual copies": {Full, func(u *Uniform) { u.Copies, u.Consistency = 3, Eventual }, 1.0 / 3},
		"messages":        {Single, func(u *Uniform) { u.RequestTime = 10 * us }, 10 / (50 + send)},
		"gathered":        {Tree, func(u *Uniform) { u.RequestTime = 40 * us }, 1},
		"a held sender":   {Full, func(u *Uniform) { u.HoldSender = true }, 500 / ((1 + 2*7.0/8) * (150 + send))},
		"hops":            {Chord, func(u *Uniform) { u.RequestTime = 100 * us }, 100 / ((1 + 2*hops) * (50 + send))},
		"selection":       {Full, func(u *Uniform) { u.RequestTime, u.ClientSelection = 10*us, true }, 10 / (50 + send)},
	} {
		u := small(c.topology)
		c.change(&u)
		if got := run(t, u).Efficiency; got > 1.02*c.want || got < 0.88*c.want {
			t.Errorf("%s: %.3f, want nearly %.3f", name, got, c.want)
		}
	}
}

func TestFailures(t *testing.T) {
	for _, topology := range Topologies {
		for _, consistency := range []Consistency{Strong, Eventual} {
			u := published(24, topology)
			u.ClientsPerServer, u.Consistency = 8, consistency
			sound := run(t, u)
			u.FailureRate = 12 / sound.Seconds
			one := run(t, u)
			u.Copies = 8
			many := run(t, u)
			if one.Failures == 0 || one.Messages.Request <= sound.Messages.Request && one.Failed == 0 {
				t.Errorf("%s, %s: failures change nothing: %+v", topology, consistency, one.Messages)
			}
			if !u.central() && (one.Failed == 0 || many.Failed != 0) {
				t.Errorf("%s, %s: %d requests fail with one copy, and %d with many", topology, consistency, one.Failed, many.Failed)
			}
		}
	}
}

func TestEndlessFailuresAreRefused(t *testing.T) {
	u := published(4, Full)
	u.ClientsPerServer, u.FailureRate, u.Bandwidth, u.MessageSize = 1, 1000, 1<<10, 1<<30
	if _, err := u.Run(t.Context()); !errors.Is(err, fault.Invalid) {
		t.Errorf("got %v", err)
	}
}

func TestWhoIsToldOfAFailure(t *testing.T) {
	for _, c := range []struct {
		topology Topology
		copies   int
		want     int64
	}{{Full, 1, 1022}, {Chord, 1, 100}, {Chord, 3, 103}, {Single, 1, 0}} {
		s := published(1024, c.topology).Service
		s.Copies = c.copies
		cluster := NewCluster(s, sim.Rand(1, 0, 0))
		cluster.toggle(0, 1)
		if got := cluster.Messages; got != (Messages{Failure: c.want}) {
			t.Errorf("%+v: %+v", c, got)
		}
	}
}

type outcome bool

func (o *outcome) Done(ok bool) { *o = outcome(ok) }

func TestAClientTriesThreeTimesAndTurnsToTheNextCopy(t *testing.T) {
	s := published(4, Full).Service
	s.Copies, s.ClientSelection = 2, true
	c, answered := NewCluster(s, sim.Rand(1, 0, 0)), outcome(false)
	c.toggle(1, 1)
	c.Send(&Request{Key: 1, Write: true, Seconds: 1, Client: &answered})
	treetest.Must(t, c.Run(t.Context(), func() bool { return false }))
	if !bool(answered) || c.Messages.Request != 3+2 || c.Busy(0)+c.Busy(1) != 0 || c.Busy(2) != 1 || c.Busy(3) != 1 {
		t.Errorf("answered: %v, with %+v", answered, c.Messages)
	}
}

func TestSeedAloneDecides(t *testing.T) {
	u := small(Chord)
	u.ClientsPerServer, u.Copies, u.Consistency, u.FailureRate = 8, 2, Eventual, 50
	first, again := run(t, u), run(t, u)
	u.Seed++
	if !reflect.DeepEqual(first, again) || reflect.DeepEqual(first, run(t, u)) {
		t.Error("the result varies, or not with the seed")
	}
}

func TestInterruption(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := small(Full).Run(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

// BenchmarkMillionClients has the published runs, with the published efficiencies beside ours.
func BenchmarkMillionClients(b *testing.B) {
	for topology, percents := range map[Topology][]float64{Full: {67, 46, 35}, Chord: {33, 27, 23}} {
		for i, percent := range percents {
			for _, hold := range []bool{false, true} {
				b.Run(fmt.Sprintf("%s/copies=%d/hold=%v", topology, i+1, hold), func(b *testing.B) {
					u := published(1024, topology)
					u.Copies, u.HoldSender = i+1, hold
					for b.Loop() {
						b.ReportMetric(100*run(b, u).Efficiency, "efficiency-%")
					}
					b.ReportMetric(percent, "published-%")
				})
			}
		}
	}
}
