package catalogload

// partition is one RADOS object. An OSD holds it for a write until all copies have that. Reads can share it, and so can writes without
// a condition, but a swap has it alone.
type partition struct {
	name string
	osd  int
	// version counts the swaps that others can conflict with.
	version int

	holders int
	heldFor Kind
	waiting []*request

	calls, conflicts int
	busy, awaited    float64
}

func (p *partition) admits(kind Kind) bool {
	return p.holders == 0 || kind == p.heldFor && kind != Swap
}

// request is one call of a mover's. It implements kvs.Guard and kvs.Client.
type request struct {
	*process
	*Calls
	to      *partition
	seconds float64
	proceed func(changed bool)
	failed  bool
	then    func(*request)
}

func (r *request) Admit(proceed func(changed bool)) {
	p := r.to
	p.calls, p.busy, r.proceed = p.calls+1, p.busy+r.seconds, proceed
	if len(p.waiting) > 0 || !p.admits(r.Kind) {
		p.waiting = append(p.waiting, r)
		return
	}
	p.holders, p.heldFor = p.holders+1, r.Kind
	r.perform()
}

func (r *request) perform() {
	switch p := r.to; {
	case r.Kind == Read:
		r.seen[p.name] = p.version
	case r.Window == 0:
	case r.seen[p.name] == p.version:
		p.version++
		r.seen[p.name] = p.version
	default:
		r.failed = true
		p.conflicts++
	}
	r.proceed(!r.failed)
}

// Leave lets in those that wait. The model has had their work done before they waited, but an OSD does it while it holds the object. So
// they hold it for that long.
func (r *request) Leave() {
	p := r.to
	for p.holders--; len(p.waiting) > 0 && p.admits(p.waiting[0].Kind); p.waiting = p.waiting[1:] {
		next := p.waiting[0]
		p.holders, p.heldFor = p.holders+1, next.Kind
		r.cluster.After(next.seconds, next.perform)
	}
}

func (r *request) Done(bool) {
	r.cluster.After(float64(r.Back)/float64(r.DecodeRate), func() { r.then(r) })
}
