package kvs

import (
	"context"
	"math/rand/v2"
)

// Request is what a client asks. It must not change while it is under way.
type Request struct {
	// Home is the client's own server. Key is the server that owns the key.
	Home, Key int
	Write     bool
	// Seconds is how long a server takes to do it. Out and Back are the bytes of the message and of its answer.
	Seconds, Out, Back float32
	// Guard may be nil.
	Guard  Guard
	Client Client

	tries int
}

// Client is told how its request has ended.
type Client interface {
	// Done is called when the answer has come, or the client has given up. ok is false if no copy of the key could be reached.
	Done(ok bool)
}

// Guard lets a workload decide what happens to a request at the server that does it first.
type Guard interface {
	// Admit is called when the request has been through the server's queue. It must call proceed, then or later. A write goes on to the
	// other copies only if changed is true.
	Admit(proceed func(changed bool))
	// Leave is called as the answer is sent.
	Leave()
}

// Cluster is a service at work.
type Cluster struct {
	Service
	Messages Messages

	// These are the costs in seconds. hold is the part of the latency that a sender waits for, and flight the rest.
	perByte, pack, unpack, hold, flight float64

	servers []server
	agenda  agenda
	now     float64
	rng     *rand.Rand
	holders []place // scratch space
}

type server struct {
	// messagesDone and requestsDone are when each queue will be empty.
	messagesDone, requestsDone float64
	down                       bool
	busy                       float64
	// In a tree, carried has the calls whose message is with the central server, and gathered those for the next message.
	carried, gathered []*call
}

// Each server has these lanes.
const (
	sent = iota
	unpacked
	performed
	lanesEach
)

func laneOf(at place, kind int) int { return int(at)*lanesEach + kind }

// call is one message, and then its answer.
type call struct {
	// next follows it in its lane, and has its event at nextAt.
	next   *call
	nextAt float64
	// The call of a client has a request. Any other that gets an answer, but for a tree's gathered one, is made for a parent.
	request *Request
	parent  *call

	seconds, out, back float32
	// target is the server that is to do it, once that has been chosen.
	from, to, key, target place
	// At the copy that answers for all, awaited is the number of copies that have yet to do it, and performed says that this one has.
	awaited                  int8
	purpose                  purpose
	stage                    stage
	write, performed, failed bool
}

// place is the number of a server. It is small so that a call fits in one line of the processor's cache.
type place uint16

// client stands for any client, and unchosen for no server.
const client, unchosen place = 1<<16 - 1, 1<<16 - 1

type purpose uint8

const (
	routing purpose = iota
	gathering
	copying
	notifying // which gets no answer
)

// stage says what a call's next event is.
type stage uint8

const (
	arrives stage = iota
	isUnpacked
	isPerformed
	answerArrives
	answerIsUnpacked
)

// NewCluster returns an idle cluster. The service must be valid.
func NewCluster(s Service, rng *rand.Rand) *Cluster {
	c := &Cluster{Service: s, rng: rng, perByte: 1 / float64(s.Bandwidth), pack: s.Pack.Seconds(), unpack: s.Unpack.Seconds(), flight: s.Latency.Seconds()}
	if s.HoldSender {
		c.hold, c.flight = c.flight, 0
	}
	c.servers = make([]server, s.stores())
	if s.Topology == Tree {
		c.servers = make([]server, s.stores()+s.Servers)
	}
	c.agenda.lanes = make([]lane, len(c.servers)*lanesEach)
	return c
}

// Now returns the time since the start.
func (c *Cluster) Now() float64 { return c.now }

// Busy returns how long a server has spent on requests.
func (c *Cluster) Busy(server int) float64 { return c.servers[server].busy }

// After calls do after a delay.
func (c *Cluster) After(delay float64, do func()) {
	c.agenda.setTimer(c.now+delay, do)
}

// Run goes on until nothing is left to happen, or until enough returns true.
func (c *Cluster) Run(ctx context.Context, enough func() bool) error {
	for events := 0; len(c.agenda.heap) > 0 && !enough(); events++ {
		if events%4096 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		at, k, fire := c.agenda.next()
		c.now = at
		if k == nil {
			fire()
		} else {
			c.advance(k)
		}
	}
	return nil
}

// Send sends a client's request. A client has no queue.
func (c *Cluster) Send(r *Request) {
	r.tries = 0
	c.try(r)
}

func (c *Cluster) try(r *Request) {
	k := &call{request: r, seconds: r.Seconds, out: r.Out, back: r.Back, write: r.Write, from: client, key: place(r.Key), target: unchosen}
	k.to = c.entryOf(k)
	c.Messages.Request++
	c.After(c.sendTime(r.Out)+c.flight, func() { c.advance(k) })
}

func (c *Cluster) sendTime(bytes float32) float64 { return c.pack + float64(bytes)*c.perByte + c.hold }

// advance handles a call's event.
func (c *Cluster) advance(k *call) {
	at := k.to
	if k.stage >= answerArrives {
		at = k.from
	}
	if at == client {
		c.After(c.unpack, func() { k.request.Client.Done(!k.failed) })
		return
	}
	s := &c.servers[at]
	switch {
	case s.down:
		c.lose(k)
	case k.stage == arrives || k.stage == answerArrives:
		k.stage, s.messagesDone = k.stage+1, max(s.messagesDone, c.now)+c.unpack
		c.agenda.schedule(laneOf(at, unpacked), k, s.messagesDone)
	case k.stage == isPerformed:
		c.performed(k)
	case k.stage == answerIsUnpacked:
		c.answered(k)
	case k.purpose == copying:
		c.perform(k)
	case k.purpose != notifying:
		c.route(k)
	}
}

// transmit sends a call, or its answer.
func (c *Cluster) transmit(k *call, from place, bytes float32) {
	s := &c.servers[from]
	if s.down {
		c.lose(k)
		return
	}
	switch k.purpose {
	case routing, gathering:
		c.Messages.Request++
	case copying:
		c.Messages.Consistency++
	case notifying:
		c.Messages.Failure++
	}
	s.messagesDone = max(s.messagesDone, c.now) + c.sendTime(bytes)
	c.agenda.schedule(laneOf(from, sent), k, s.messagesDone+c.flight)
}

// ask has the server that has got a call make one like it.
func (c *Cluster) ask(parent *call, to place, why purpose) {
	c.transmit(&call{
		parent: parent, seconds: parent.seconds, out: parent.out, back: parent.back, write: parent.write,
		from: parent.to, to: to, key: parent.key, target: parent.target, purpose: why,
	}, parent.to, parent.out)
}

func (c *Cluster) answer(k *call) {
	k.stage = answerArrives
	c.transmit(k, k.to, k.back)
}

func (c *Cluster) answered(k *call) {
	switch k.purpose {
	case copying:
		c.copied(k.parent)
	case gathering:
		c.scatter(k.from, func(member *call) {
			member.failed = k.failed
			c.answer(member)
		})
	default:
		k.parent.failed = k.failed
		c.answer(k.parent)
	}
}

func (c *Cluster) perform(k *call) {
	s := &c.servers[k.to]
	k.stage, s.busy, s.requestsDone = isPerformed, s.busy+float64(k.seconds), max(s.requestsDone, c.now)+float64(k.seconds)
	c.agenda.schedule(laneOf(k.to, performed), k, s.requestsDone)
}
