package kvs

import "math/bits"

// triesEach is how often a client tries one server before it turns to the next.
const triesEach = 3

// entries returns the first of the servers that clients talk to, and their number.
func (c *Cluster) entries() (first, count int) {
	if c.Topology == Tree {
		return c.stores(), c.Servers
	}
	return 0, c.stores()
}

// entryOf returns the server to which a client sends its next try. Clients are not told of failures.
func (c *Cluster) entryOf(k *call) place {
	first, count := c.entries()
	nth, direct := k.request.Home, c.ClientSelection || c.Topology == Single
	if direct {
		nth = int(k.key)
	}
	if direct && c.Consistency == Eventual && k.request.tries == 0 {
		nth += c.rng.IntN(c.Copies)
	}
	entry := place(first + (nth+k.request.tries/triesEach)%count)
	if direct {
		k.target = entry
	}
	return entry
}

// route takes a call one step nearer to a copy of its key.
func (c *Cluster) route(k *call) {
	if int(k.to) >= c.stores() {
		c.servers[k.to].gathered = append(c.servers[k.to].gathered, k)
		c.gather(k.to)
		return
	}
	switch {
	case !c.chooseTarget(k):
		k.failed = true
		c.answer(k)
	case k.target != k.to:
		c.ask(k, c.nextHop(int(k.to), int(k.target)), routing)
	default:
		c.coordinate(k)
	}
}

// nextHop returns the server to which one server passes a call for another. A chord's servers are evenly spaced, so a finger leads
// 1, 2, 4 or more places on. A call goes as near to its target as it can while it stays short of it, and only the server before the
// target passes it there.
func (c *Cluster) nextHop(from, target int) place {
	if short := (target - from - 1 + c.Servers) % c.Servers; c.Topology == Chord && short > 0 {
		for finger := 1 << (bits.Len(uint(short)) - 1); finger > 0; finger /= 2 {
			if next := (from + finger) % c.Servers; !c.servers[next].down {
				return place(next)
			}
		}
	}
	return place(target)
}

// gather sends all that a tree's server has gathered, unless its last message has not been answered yet.
func (c *Cluster) gather(at place) {
	s := &c.servers[at]
	if len(s.carried) > 0 || len(s.gathered) == 0 {
		return
	}
	// Reads and writes go separately, since the copies treat them differently. The kind that has waited longest goes first.
	k := &call{from: at, target: unchosen, purpose: gathering, write: s.gathered[0].write}
	var others []*call
	for _, member := range s.gathered {
		if member.write != k.write {
			others = append(others, member)
			continue
		}
		s.carried, k.seconds, k.out, k.back = append(s.carried, member), k.seconds+member.seconds, k.out+member.out, k.back+member.back
	}
	s.gathered = others
	if c.chooseTarget(k) {
		k.to = k.target
		c.transmit(k, at, k.out)
	} else {
		k.failed = true
		c.answered(k)
	}
}

// scatter ends each call that a tree's server has carried to the central one, and sends the next.
func (c *Cluster) scatter(at place, end func(member *call)) {
	members := c.servers[at].carried
	c.servers[at].carried = nil
	for _, member := range members {
		end(member)
	}
	c.gather(at)
}
