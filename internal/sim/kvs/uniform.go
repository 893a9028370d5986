package kvs

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"nlda/internal/host/config"
	"nlda/internal/sim"
)

// Uniform is the published workload. Clients start at random times, and wait for each answer. Half of the requests are writes, and
// all keys are equally likely.
type Uniform struct {
	Service
	ClientsPerServer, RequestsPerClient int
	RequestTime                         sim.Span
	MessageSize                         config.Size
	// FailureRate is how often in a second one random server fails, or returns if it is down.
	FailureRate float64
	Seed        uint64
}

// Result is how a run went.
type Result struct {
	Clients int
	// Failed counts the requests that reached no copy of their key.
	Answered, Failed int
	Seconds          float64
	// Efficiency is the throughput as a share of that with free messages, one copy and an even load.
	Efficiency float64
	Messages   Messages
	// Failures counts the failures and the returns.
	Failures  int
	latencies []float32 // in order
}

// Latency returns the time within which a share of the answered requests were answered.
func (r Result) Latency(share float64) float64 {
	if len(r.latencies) == 0 {
		return 0
	}
	return float64(r.latencies[max(0, int(math.Ceil(share*float64(len(r.latencies))))-1)])
}

func (u Uniform) validate() error {
	const mostClients, mostRequests = 1 << 21, 1 << 26
	err := sim.FirstError(
		u.Validate(),
		sim.Within("clients-per-server", u.ClientsPerServer, 1, mostClients/max(u.Servers, 1)),
		sim.Within("request-time", u.RequestTime, sim.Microsecond, sim.Second),
		sim.Within("message-size", u.MessageSize, 1, 1<<30),
		sim.Within("failure-rate", u.FailureRate, 0, 1000),
	)
	if err != nil {
		return err
	}
	return sim.Within("requests", u.RequestsPerClient, 1, mostRequests/(u.Servers*u.ClientsPerServer))
}

// The purposes of random streams.
const (
	forServers = iota
	forClients
	forFailures
)

const mostFailures = 100_000

// trial is one run of a workload.
type trial struct {
	Uniform
	cluster           *Cluster
	requests, failing *rand.Rand
	// waiting has the clients that have not started, in the order in which they will.
	waiting []int
	result  Result
}

type uniformClient struct {
	Request
	*trial
	left int
	sent float64
}

// Run simulates the workload to its end.
func (u Uniform) Run(ctx context.Context) (Result, error) {
	if err := u.validate(); err != nil {
		return Result{}, err
	}
	t := &trial{
		Uniform: u, cluster: NewCluster(u.Service, sim.Rand(u.Seed, forServers, 0)),
		requests: sim.Rand(u.Seed, forClients, 0), failing: sim.Rand(u.Seed, forFailures, 0),
	}
	r := &t.result
	r.Clients = u.Servers * u.ClientsPerServer
	t.waiting, r.latencies = t.requests.Perm(r.Clients), make([]float32, 0, r.Clients*u.RequestsPerClient)
	t.startClient()
	if u.FailureRate > 0 {
		t.cluster.After(1/u.FailureRate, t.fail)
	}
	tooMany := func() bool { return r.Failures > mostFailures }
	if err := t.cluster.Run(ctx, tooMany); err != nil {
		return Result{}, err
	} else if tooMany() {
		return Result{}, sim.Invalid("--failure-rate %v makes more than %d failures in this run", u.FailureRate, mostFailures)
	}
	slices.Sort(r.latencies)
	r.Answered, r.Messages = len(r.latencies), t.cluster.Messages
	r.Efficiency = float64(r.Answered) * t.idealGap() / r.Seconds
	return *r, nil
}

// idealGap is the time between two answers at an efficiency of 1.
func (u *Uniform) idealGap() float64 { return u.RequestTime.Seconds() / float64(u.owners()) }

// startClient starts the clients at random times, about as fast as the servers can do their first requests.
func (t *trial) startClient() {
	size := float32(t.MessageSize)
	c := &uniformClient{trial: t, left: t.RequestsPerClient}
	c.Request = Request{Home: t.waiting[0] % t.Servers, Seconds: float32(t.RequestTime.Seconds()), Out: size, Back: size, Client: c}
	c.send()
	t.waiting = t.waiting[1:]
	if len(t.waiting) > 0 {
		t.cluster.After(t.requests.ExpFloat64()*t.idealGap(), t.startClient)
	}
}

func (t *trial) fail() {
	if r := &t.result; len(r.latencies)+r.Failed < r.Clients*t.RequestsPerClient {
		r.Failures++
		t.cluster.toggle(t.failing.IntN(len(t.cluster.servers)), float32(t.MessageSize))
		t.cluster.After(1/t.FailureRate, t.fail)
	}
}

func (c *uniformClient) send() {
	c.Key, c.Write, c.left, c.sent = c.requests.IntN(c.owners()), c.requests.IntN(2) == 0, c.left-1, c.cluster.now
	c.cluster.Send(&c.Request)
}

func (c *uniformClient) Done(ok bool) {
	r := &c.result
	r.Seconds = c.cluster.now
	if ok {
		r.latencies = append(r.latencies, float32(r.Seconds-c.sent))
	} else {
		r.Failed++
	}
	c.Home += c.tries / triesEach // it stays with the server that has answered
	if c.left > 0 {
		c.send()
	}
}
