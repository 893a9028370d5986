package kvs

import "math/bits"

// toggle has a server fail, or return if it is down. The next that is up tells the others, with messages of so many bytes.
func (c *Cluster) toggle(which int, bytes float32) {
	c.servers[which].down = !c.servers[which].down
	if which >= c.stores() {
		return // only its clients notice
	}
	var up []place
	for i := 1; i <= c.stores(); i++ {
		if at := (which + i) % c.stores(); !c.servers[at].down {
			up = append(up, place(at))
		}
	}
	if len(up) == 0 {
		return
	}
	teller, others := up[0], up[1:]
	tell := func(servers []place) {
		for _, to := range servers {
			c.transmit(&call{from: teller, to: to, purpose: notifying}, teller, bytes)
		}
	}
	if c.Copies > 1 { // the server shared keys with so many others, and each of those sets of keys needs another copy
		tell(others[:min(c.Copies, len(others))])
	}
	if c.Topology == Chord { // those that have it in their finger tables
		c.rng.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
		fingers := bits.Len(uint(c.Servers - 1))
		others = others[:min(fingers*fingers, len(others))]
	}
	tell(others)
}

// lose ends a call that has met a failed server. Its client tries again, and gives up when it has tried every server.
func (c *Cluster) lose(k *call) {
	switch {
	case k.purpose == notifying:
	case k.purpose == copying: // the coordinator is told of the failure, and does not wait
		c.copied(k.parent)
	case k.purpose == gathering:
		c.scatter(k.from, c.lose)
	case k.parent != nil:
		c.lose(k.parent)
	default:
		r := k.request
		_, count := c.entries()
		r.tries++
		if r.tries == triesEach*count {
			c.After(c.RetryTime.Seconds(), func() { r.Client.Done(false) })
		} else {
			c.After(c.RetryTime.Seconds(), func() { c.try(r) })
		}
	}
}
