package model

import "slices"

// Backup is the moment at which the catalog was copied.
type Backup struct{ when tick }

// BackUp notes that the catalog is being copied now.
func (m *Model) BackUp() Backup {
	m.now++
	return Backup{m.now}
}

// Rebuild begins a time during which the catalog is lost or damaged. The call ends when it has been rebuilt or mended. Anything
// but a put may be undone, back to the last snapshot.
func (m *Model) Rebuild() *Call {
	since := m.horizon()
	return m.recover(func(h *history) bool { return h.edited < max(min(since, m.horizon()), h.stored) })
}

// Restore begins a time during which an old copy of the catalog is in place. The call ends when the shards have been merged into it.
// Anything but a put may be undone, back to the copy. That includes a gc.
func (m *Model) Restore(b Backup) *Call {
	for _, f := range m.files {
		if f.destroyed > b.when {
			f.destroyed = 0
		}
	}
	since := min(b.when, m.horizon())
	return m.recover(func(h *history) bool { return h.edited < max(since, h.stored) && h.dirEdited < since })
}

// horizon returns the time before which no recovery undoes anything.
func (m *Model) horizon() tick {
	if m.forgetful {
		return 0
	}
	return m.snapshot
}

// recover begins a recovery that keeps the paths for which isKept is true. The others may come to hold anything, though no file that
// is owed may be lost.
func (m *Model) recover(isKept func(*history) bool) *Call {
	c := m.newCall()
	c.recovers, c.moves, c.collects, m.recovered = true, true, true, true
	for _, top := range Tops {
		for _, dir := range Subdirs {
			for _, ends := range m.lifetimes {
				c.limitLifetime(top+"/"+dir, ends)
			}
		}
	}
	return c.begin(func() {
		for _, p := range allPaths {
			c.write(inTrash(p), anything)
			past := m.history[p]
			beingEdited := slices.ContainsFunc(m.active, func(other *Call) bool { return other != c && slices.Contains(other.edits, p) })
			if beingEdited || !isKept(past) {
				c.edit(p, "/")
				c.write(inTree(p), anything)
			}
			for _, d := range past.doubtful {
				// A failed put and the next to be acknowledged have the same position, so only their clocks tell them apart.
				if past.stored < max(d.when, past.edited) || m.skewed && past.storedBefore < d.when {
					c.write(inTree(p), d.Holding)
				}
			}
			for _, other := range m.active {
				if h, has := other.puts[p]; has && (other.began < c.began || !other.succeeded) {
					c.write(inTree(p), h)
				}
			}
		}
	})
}

// Skew says that a host's clock has been set.
func (m *Model) Skew() {
	m.skewed = true
	m.Update()
}

// Skewed reports whether a host's clock has ever been set.
func (m *Model) Skewed() bool { return m.skewed }

// Recovered reports whether the catalog has ever been lost, damaged or old.
func (m *Model) Recovered() bool { return m.recovered }

// ForgetDestroyed says that the archive may have lost track of what it has destroyed.
func (m *Model) ForgetDestroyed() {
	m.forgetful = true
	for _, f := range m.files {
		f.destroyed, f.mayReturn = 0, f.mayReturn || f.expired != 0
	}
	m.Update() // since a recovery that is under way may now undo more
}
