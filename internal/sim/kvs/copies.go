package kvs

import "slices"

// holdersOf returns the servers that are up and have a key, the primary first. The result lasts until the next call. If there are
// several copies, a failed server's data has been handed on to the next that is up.
func (c *Cluster) holdersOf(key place) []place {
	c.holders = c.holders[:0]
	for i := 0; i < c.stores() && len(c.holders) < c.Copies && (i == 0 || c.Copies > 1); i++ {
		if at := (int(key) + i) % c.stores(); !c.servers[at].down {
			c.holders = append(c.holders, place(at))
		}
	}
	return c.holders
}

// chooseTarget gives a call a copy that may do it, unless it has one. It reports false if there is none.
func (c *Cluster) chooseTarget(k *call) bool {
	switch holders := c.holdersOf(k.key); {
	case len(holders) == 0:
		return false
	case c.Consistency == Strong:
		k.target = holders[0]
	case !slices.Contains(holders, k.target):
		k.target = holders[c.rng.IntN(len(holders))]
	}
	return true
}

func (k *call) guard() Guard {
	if k.request == nil {
		return nil
	}
	return k.request.Guard
}

// coordinate starts a call at the copy that answers for all. With eventual consistency, it asks the others at once.
func (c *Cluster) coordinate(k *call) {
	c.perform(k)
	k.awaited = 1
	if c.Consistency == Eventual {
		k.awaited = int8(min(c.quorum(k.write), len(c.holdersOf(k.key))))
		c.askCopies(k)
	}
}

// askCopies returns how many it has asked.
func (c *Cluster) askCopies(k *call) (asked int8) {
	for _, holder := range c.holdersOf(k.key) {
		if holder != k.to {
			c.ask(k, holder, copying)
			asked++
		}
	}
	return asked
}

func (c *Cluster) performed(k *call) {
	switch {
	case k.purpose == copying:
		c.answer(k)
	case k.guard() != nil:
		k.guard().Admit(func(changed bool) { c.replicate(k, changed) })
	default:
		c.replicate(k, true)
	}
}

// replicate goes on with a call that its coordinator has done.
func (c *Cluster) replicate(k *call, changed bool) {
	if c.Consistency == Strong && k.write && changed {
		k.awaited += c.askCopies(k)
	}
	k.performed = true
	c.copied(k)
}

// copied notes that one more copy has done a call, and answers it once enough have. The coordinator must be among them.
func (c *Cluster) copied(k *call) {
	k.awaited--
	if k.awaited > 0 || !k.performed {
		return
	}
	k.performed = false // so that later answers are ignored
	if k.guard() != nil {
		k.guard().Leave()
	}
	c.answer(k)
}
