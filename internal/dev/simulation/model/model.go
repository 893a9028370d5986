// Package model says what each path of an archive may hold, given the calls that have been made and how they ended. It knows nothing
// of stripes or rows, so it holds for any design that keeps the promises in the docs.
//
// A path has a set of possible holdings. A call adds what it might leave there from the moment that it begins, since it may take
// effect at any time, even after it has failed. Only a call that succeeds, or an undisturbed read, takes holdings out of the set, and
// only those that were there before it began.
package model

import (
	"slices"
	"time"
)

// tick orders the beginnings and ends of calls.
type tick int

// Model is not safe for concurrent use.
type Model struct {
	trashTime time.Duration
	clocks    func() (slowest, fastest time.Time)

	now tick
	// lastStored is when the latest put began that has stored a new file anywhere. skewed says that clocks have differed.
	lastStored tick
	skewed     bool
	active     []*Call
	// settled has what the calls that are over may have left at each spot, and when the last such call ended.
	settled [][]dated
	history map[string]*history
	files   map[File]*file
	// lifetimes has the earliest end of a lifetime that each directory may have.
	lifetimes map[string]time.Time

	// snapshot is when the latest successful snapshot began. collected is the same for gc, and is zero if another has run since.
	snapshot, collected tick
	recovered           bool
	// forgetful says that what was removed before the last snapshot may return too.
	forgetful bool
}

type dated struct {
	Holding
	when tick
}

// history is what decides whether a path is sure to come through the loss of the catalog.
type history struct {
	// edited is when anything but a put last changed the path, and dirEdited when that was done to a directory above it.
	edited, dirEdited tick
	// stored is when the latest put began that stored a new file here, undisturbed.
	stored tick
	// storedBefore is what Model.lastStored was then.
	storedBefore tick
	// doubtful has the files of the puts that failed or were disturbed, and what those replaced. A rebuild may bring either.
	doubtful []dated
}

type file struct {
	owner int
	// acknowledged is the beginning of the latest call to show that the archive has the file. It is zero until a put succeeds.
	acknowledged tick
	// began is when its first put did. doubted says that some put of it has failed, and may have left a part of another copy.
	began   tick
	doubted bool
	// seen says that an audit has found it, and chmodded that it may have another mode than it was put with.
	seen, chmodded bool
	// lastSuccess is when a put of it last succeeded, and lastPut when one last ended. expired is when a gc last had the right to destroy it.
	lastSuccess, lastPut, expired tick
	// destroyed is when it was found to be gone for good, or zero.
	destroyed tick
	// mayReturn says that it can never be known to be gone for good.
	mayReturn bool
	// trashed is the earliest time, by any clock, at which it may have gone to the trash.
	trashed time.Time
}

// owed reports whether the archive must have the file, in the tree or in the trash.
func (f *file) owed() bool { return f.acknowledged > f.expired }

// New returns the model of an archive that has only the top directories. clocks returns the range of the hosts' times.
func New(trashTime time.Duration, clocks func() (slowest, fastest time.Time)) *Model {
	m := &Model{
		trashTime: trashTime, clocks: clocks, now: 1, snapshot: 1,
		settled: make([][]dated, 2*len(allPaths)), history: map[string]*history{}, files: map[File]*file{}, lifetimes: map[string]time.Time{},
	}
	for _, p := range allPaths {
		m.settled[inTree(p)], m.history[p] = []dated{{Nothing, 0}}, new(history)
	}
	return m
}

// Call is a command, from its beginning until it can have no more effect.
type Call struct {
	model               *Model
	began, storedBefore tick
	effect              func()
	// earliest is when it began, by the slowest clock. It may have read the time at any moment since.
	earliest time.Time

	// saw has all that other calls may have had at the spots that this one has looked at. disturbed has the paths that other calls
	// may have changed meanwhile.
	saw       bySpot
	disturbed map[string]bool
	// may has all that the call may write, at any of its stages. leaves has what it leaves if it succeeds.
	may, leaves bySpot
	// edits are the paths that it changes other than by a put, and puts what it stores.
	edits    []string
	editsDir bool
	puts     map[string]Holding
	// repeatsPut says that it may find its files stored already.
	repeatsPut bool
	// from and to are set for the move of a directory. detours has the moves of directories during this call.
	from, to string
	detours  [][2]string
	// detoured says that one of those may have taken the call to another path.
	detoured bool

	moves, collects, snapshots, recovers bool
	// amidMoves and amidRecovery say that a call of that kind was under way during this one. So does amidGC.
	amidMoves, amidRecovery, amidGC bool
	succeeded, grew                 bool
}

func (m *Model) newCall() *Call {
	m.now++
	slowest, _ := m.clocks()
	return &Call{
		model: m, began: m.now, earliest: slowest, storedBefore: m.lastStored,
		saw: newBySpot(), may: newBySpot(), leaves: newBySpot(), disturbed: map[string]bool{},
	}
}

// begin makes a call active. effect says what it may do, by calling look and write, and is repeated whenever that may have changed.
func (c *Call) begin(effect func()) *Call {
	c.effect = effect
	for _, other := range c.model.active {
		c.meet(other)
		other.meet(c)
	}
	c.model.active = append(c.model.active, c)
	c.model.Update()
	return c
}

func (c *Call) meet(other *Call) {
	if other.succeeded {
		return
	}
	c.amidMoves, c.amidRecovery, c.amidGC = c.amidMoves || other.moves, c.amidRecovery || other.recovers, c.amidGC || other.collects
	if other.from != "" {
		c.detours = append(c.detours, [2]string{other.from, other.to})
	}
}

// Update lets the active calls take effect in every order. Call it when a clock has jumped.
func (m *Model) Update() {
	for grew := true; grew; {
		grew = false
		for _, c := range m.active {
			if !c.succeeded {
				c.grew = false
				c.effect()
				grew = grew || c.grew
			}
		}
	}
}

// look returns all that other calls may have had at a spot since this one began.
func (c *Call) look(at spot) holdings {
	for _, d := range c.model.settled[at] {
		c.saw.add(at, d.Holding)
	}
	for _, other := range c.model.active {
		if written := other.may[at]; other != c && len(written) > 0 {
			c.saw.add(at, written...)
			c.disturbed[at.path()] = true
		}
	}
	return c.saw[at]
}

// write says that the call may put some holdings at a spot.
func (c *Call) write(at spot, what ...Holding) {
	c.grew = c.may.add(at, what...) || c.grew
	if at.trashed() {
		slowest, _ := c.model.clocks()
		if c.earliest.Before(slowest) {
			slowest = c.earliest
		}
		c.model.eachFile(what, func(f *file) {
			if f.trashed.IsZero() || slowest.Before(f.trashed) {
				f.trashed = slowest
			}
		})
	}
}

// leave is write, for holdings of which one is sure to be at a path if the call succeeds.
func (c *Call) leave(p string, what ...Holding) {
	c.write(inTree(p), what...)
	c.leaves.add(inTree(p), what...)
}

func (m *Model) eachFile(in holdings, visit func(*file)) {
	if slices.Contains(in, anything) {
		for _, f := range m.files {
			visit(f)
		}
	}
	for _, h := range in {
		if f := m.files[h.File]; f != nil {
			visit(f)
		}
	}
}

// reach returns the paths that a call which names p may work on. A call that has found a directory stays in it if it is moved.
func (c *Call) reach(p string) []string {
	paths := []string{p}
	for i := 0; i < len(paths); i++ {
		for _, move := range c.detours {
			if Within(paths[i], move[0]) && !slices.Contains(paths, moved(paths[i], move[0], move[1])) {
				paths, c.detoured = append(paths, moved(paths[i], move[0], move[1])), true
			}
		}
	}
	return paths
}

// Succeeded says that the call has returned no error. End must still be called.
func (c *Call) Succeeded() {
	m := c.model
	m.Update()
	m.now++
	for at, left := range c.leaves {
		if len(left) > 0 && !c.detoured {
			m.forget(spot(at), c.began, nil)
			c.may[at] = left
		}
	}
	for p, h := range c.puts {
		f, past := m.files[h.File], m.history[p]
		if f.began == c.began && !c.disturbed[p] && !c.detoured {
			past.stored, past.storedBefore = max(past.stored, c.began), max(past.storedBefore, c.storedBefore)
			m.lastStored = max(m.lastStored, c.began)
		}
		f.acknowledged, f.lastSuccess = max(f.acknowledged, c.began), m.now
	}
	if c.snapshots && !c.amidRecovery {
		m.snapshot = max(m.snapshot, c.began)
	}
	c.settle()
	c.succeeded = true
	if c.collects && c.snapshots && !c.amidGC && !c.amidRecovery {
		m.collected = c.began
	}
}

// forget drops what was at a spot before some time, except for the holdings in kept.
func (m *Model) forget(at spot, before tick, kept holdings) {
	m.settled[at] = slices.DeleteFunc(m.settled[at], func(d dated) bool { return d.when < before })
	for _, h := range kept {
		if !slices.ContainsFunc(m.settled[at], func(d dated) bool { return d.Holding == h }) {
			m.settled[at] = append(m.settled[at], dated{h, before})
		}
	}
}

func redate(list []dated, h Holding, when tick) []dated {
	return append(slices.DeleteFunc(list, func(d dated) bool { return d.Holding == h }), dated{h, when})
}

// settle moves what the call may have written to the model.
func (c *Call) settle() {
	m := c.model
	for at, written := range c.may {
		for _, h := range written {
			m.settled[at] = redate(m.settled[at], h, m.now)
		}
	}
	for _, p := range c.edits {
		m.history[p].edited = m.now
		if c.editsDir {
			m.history[p].dirEdited = m.now
		}
	}
	if c.collects {
		m.collected = 0
	}
	c.may, c.edits = newBySpot(), nil
}

// End says that nothing more of the call can reach the stores. unsure says that a process which did not succeed has worked on it.
func (c *Call) End(unsure bool) {
	m := c.model
	if !c.succeeded {
		m.Update()
		m.now++
		c.settle()
	}
	for p, h := range c.puts {
		f := m.files[h.File]
		f.lastPut, f.doubted = m.now, f.doubted || unsure || !c.succeeded
		// Through the old catalog it may have stored a second copy, which no gc knows of until a merge finds it. And if the first copy
		// has been destroyed, a rebuild may find a second one that was never committed.
		f.mayReturn = f.mayReturn || c.repeatsPut && (c.amidRecovery || f.expired != 0) && (unsure || !c.succeeded)
		if past := m.history[p]; unsure || !c.succeeded || c.disturbed[p] {
			for _, either := range append(holdings{h}, c.saw[inTree(p)]...) {
				past.doubtful = redate(past.doubtful, either, m.now)
			}
		}
	}
	m.active = slices.DeleteFunc(m.active, func(other *Call) bool { return other == c })
}
