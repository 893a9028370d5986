package model

import (
	"fmt"
	"slices"
)

// Read begins a call that looks at or below a path, and changes nothing.
func (m *Model) Read(top string) *Call {
	c, paths := m.newCall(), FilesAt(top)
	return c.begin(func() {
		for _, named := range paths {
			for _, p := range c.reach(named) {
				c.look(inTree(p))
				c.look(inTrash(p))
			}
		}
	})
}

// possible returns all that a read may have found at a spot.
func (c *Call) possible(at spot) (all holdings) {
	for _, p := range c.reach(at.path()) {
		all = append(all, c.saw[spotOf(p, at.trashed())]...)
	}
	return all
}

// MayEnter returns an error if a user has no right to anything at a path.
func MayEnter(user int, p string) error {
	if Within(p, PrivateTop) && user != PrivateUser && user != Admin {
		return fmt.Errorf("forbidden: user %d has reached %s", user, p)
	}
	return nil
}

// exists returns an error unless a file can be in the archive at all.
func (c *Call) exists(p string, h Holding) error {
	switch f := c.model.files[h.File]; {
	case h == Nothing:
	case f == nil:
		return fmt.Errorf("wrong: %s holds %v, which was never put", p, h)
	case f.destroyed != 0 && f.destroyed < c.began:
		return fmt.Errorf("revived: %s holds %v, which gc has destroyed", p, h)
	}
	return nil
}

// Saw returns an error unless a read may have found a holding at a path.
func (c *Call) Saw(p string, h Holding) error { return c.sawAt(p, false, h) }

func (c *Call) sawAt(p string, trashed bool, h Holding) error {
	if err := c.exists(p, h); err != nil || c.amidRecovery || !IsFile(p) {
		return err
	}
	switch may := c.possible(spotOf(p, trashed)); {
	case may.allows(h):
		return nil
	case trashed:
		return fmt.Errorf("trashed: the trash has %v as %s, but can have only %v", h, p, may)
	case h == Nothing:
		return fmt.Errorf("missing: %s holds nothing, but must hold one of %v", p, may)
	default:
		return fmt.Errorf("wrong: %s holds %v, but must hold one of %v", p, h, may)
	}
}

// SawContents is Saw for a user who has read a file's data, and may not know its mode.
func (c *Call) SawContents(user int, p string, got File) error {
	if err := MayEnter(user, p); err != nil {
		return err
	}
	public := c.Saw(p, Holding{File: got})
	if public == nil || c.Saw(p, Holding{got, true}) != nil {
		return public
	} else if user != Admin && user != c.model.files[got].owner {
		return fmt.Errorf("forbidden: user %d has read %s, which is private to user %d", user, p, c.model.files[got].owner)
	}
	return nil
}

// mayBeUnreadable reports whether a file may have lost its data: gc may have destroyed it during the call, or a recovery may have
// brought back the name of one that was never whole or has been destroyed.
func (c *Call) mayBeUnreadable(f *file) bool {
	return f.expired >= c.began || c.model.mayBeRemnant(f)
}

func (m *Model) mayBeRemnant(f *file) bool {
	doubted := f.doubted
	for _, c := range m.active { // a put that has succeeded stays active while an earlier attempt at it may still act
		for _, h := range c.puts {
			doubted = doubted || c.succeeded && m.files[h.File] == f
		}
	}
	return m.recovered && (f.acknowledged == 0 || doubted || f.expired != 0)
}

// MayBeRemnant reports whether a recovery may have brought a file back from what was left of a stripe.
func (m *Model) MayBeRemnant(f File) bool { return m.files[f] != nil && m.mayBeRemnant(m.files[f]) }

// SawLoss returns an error unless a read at or below a path may have failed because data is lost.
func (c *Call) SawLoss(top string, loss error) error {
	excused := c.amidRecovery
	for _, p := range FilesAt(top) {
		c.model.eachFile(c.possible(inTree(p)), func(f *file) { excused = excused || c.mayBeUnreadable(f) })
	}
	if excused {
		return nil
	}
	return fmt.Errorf("unreadable: %s: %w", top, loss)
}

// Item is a file that an audit has found. Its path may be any, such as one in lost+found.
type Item struct {
	Path string
	Holding
	Trashed bool
	// Err is why its data could not be read.
	Err error
}

// Audit checks a list of all the files in the tree and the trash, which a read of the root has made. It then narrows the model down
// to that list.
func (c *Call) Audit(items []Item) error {
	m, found, present, readable := c.model, newBySpot(), map[File]bool{}, map[File]bool{}
	if c.amidRecovery {
		return nil
	}
	for _, it := range items {
		if err := c.sawAt(it.Path, it.Trashed, it.Holding); err != nil {
			return err
		} else if it.Err != nil && !c.mayBeUnreadable(m.files[it.File]) {
			return fmt.Errorf("unreadable: %s, %v: %w", it.Path, it.Holding, it.Err)
		}
		readable[it.File] = readable[it.File] || it.Err == nil
		if IsFile(it.Path) {
			found.add(spotOf(it.Path, it.Trashed), it.Holding)
		}
		present[it.File], m.files[it.File].seen = true, true
	}
	for _, p := range allPaths {
		if len(found[inTree(p)]) == 0 {
			found.add(inTree(p), Nothing)
			if err := c.Saw(p, Nothing); err != nil {
				return err
			}
		}
	}
	if c.amidMoves { // the list may lack what was being moved
		return nil
	}
	for id, f := range m.files {
		if !readable[id] && f.owed() && f.lastSuccess < c.began {
			return fmt.Errorf("lost: file %d was acknowledged and has not expired, but neither the tree nor the trash has a whole copy", id)
		}
	}
	c.learn(items, found, present)
	return nil
}

func (c *Call) learn(items []Item, found bySpot, present map[File]bool) {
	m := c.model
	for _, p := range allPaths {
		if !c.disturbed[p] {
			m.forget(inTree(p), c.began, found[inTree(p)])
			m.forget(inTrash(p), c.began, found[inTrash(p)])
		}
	}
	for _, it := range items {
		// A file in a trash that the model has no path for may be destroyed unseen.
		if f := m.files[it.File]; !IsFile(it.Path) {
			f.expired = 1 << 60
		} else if f.acknowledged != 0 && it.Err == nil && !m.recovered {
			f.acknowledged = max(f.acknowledged, c.began)
		}
	}
	for id, f := range m.files {
		beingPut := slices.ContainsFunc(m.active, func(other *Call) bool {
			for _, h := range other.puts {
				if h.File == id {
					return true
				}
			}
			return false
		})
		if !present[id] && !beingPut && !c.amidGC && (f.seen || f.acknowledged != 0) && f.destroyed == 0 && !f.mayReturn && f.lastPut < m.collected {
			f.destroyed = c.began
		}
	}
}

// MayHave reports whether a read may have found a file at a path, in any mode.
func (c *Call) MayHave(p string, f File) bool {
	return c.Saw(p, Holding{File: f}) == nil || c.Saw(p, Holding{f, true}) == nil
}
