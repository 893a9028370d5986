package model

import (
	"slices"
	"time"
)

// Put begins a put of files to paths. repeats says that the call may store a file twice, as a job may.
func (m *Model) Put(user int, files map[string]Holding, repeats bool) *Call {
	c := m.newCall()
	c.puts = files
	for _, h := range files {
		if f := m.files[h.File]; f != nil {
			c.repeatsPut = c.repeatsPut || f.began < c.began
		} else {
			m.files[h.File] = &file{owner: user, began: c.began}
		}
		m.files[h.File].destroyed = 0
	}
	c.repeatsPut = c.repeatsPut || repeats
	return c.begin(func() {
		for named, h := range files {
			for _, p := range c.reach(named) {
				if p != named { // its recovery record has the old path, so only a later snapshot knows of the new one
					c.edit(named, "/")
					c.edit(p, "/")
				}
				c.displace(p)
				c.leave(p, h)
				// The put may skip a file whose mode has been changed, or carry that change over to the one that replaces it.
				f, chmodded := m.files[h.File], Holding{h.File, !h.Private}
				m.eachFile(c.saw[inTree(p)], func(old *file) { f.chmodded = f.chmodded || old.chmodded && old.owner == user && !h.File.IsLink() })
				if f.chmodded {
					c.leave(p, chmodded)
				}
				if repeats {
					c.write(inTrash(p), c.may[inTree(p)]...)
				}
			}
		}
	})
}

// displace says that what is at a path may go to the trash.
func (c *Call) displace(p string) { c.write(inTrash(p), c.look(inTree(p)).files()...) }

// edit says that the call may change a path, which it has reached by naming top.
func (c *Call) edit(p, top string) {
	if !slices.Contains(c.edits, p) {
		c.edits, c.grew = append(c.edits, p), true
	}
	c.editsDir = c.editsDir || !IsFile(top)
}

// eachEdited calls do for each path at or below top that the call may reach.
func (c *Call) eachEdited(top string, do func(p string)) {
	for _, named := range FilesAt(top) {
		for _, p := range c.reach(named) {
			c.edit(p, top)
			do(p)
		}
	}
}

// Remove begins the removal of a file or a subdirectory.
func (m *Model) Remove(top string) *Call {
	c := m.newCall()
	return c.begin(func() {
		c.eachEdited(top, func(p string) {
			c.displace(p)
			c.leave(p, Nothing)
		})
	})
}

// Chmod begins a call that makes a file private or public.
func (m *Model) Chmod(top string, private bool) *Call {
	c := m.newCall()
	return c.begin(func() {
		c.eachEdited(top, func(p string) {
			m.eachFile(c.look(inTree(p)), func(f *file) { f.chmodded = true })
			for _, h := range c.look(inTree(p)).files() {
				if h == anything || h.File.IsLink() {
					c.leave(p, h)
				} else {
					c.leave(p, Holding{h.File, private})
				}
			}
		})
	})
}

// FirstLink is the lowest File that is a symbolic link.
const FirstLink File = 1 << 30

// IsLink reports whether the file is a symbolic link.
func (f File) IsLink() bool { return f >= FirstLink }

// Move begins the move of a file or a subdirectory to another path.
func (m *Model) Move(from, to string) *Call {
	c := m.newCall()
	c.moves = true
	if !IsFile(from) {
		c.from, c.to = from, to
	}
	return c.begin(func() {
		c.detours = nil // a move begins only if there has been none since it found its paths
		for _, p := range FilesAt(from) {
			q, there := moved(p, from, to), c.look(inTree(p))
			c.edit(p, from)
			c.edit(q, to)
			c.write(inTree(p), there...) // it goes back if the destination refuses it
			c.leave(p, Nothing)
			if IsFile(from) {
				c.displace(q)
				c.leave(q, there.files()...)
			} else {
				c.leave(q, there...)
				c.write(inTrash(p), c.look(inTrash(p))...)
				c.write(inTrash(q), c.look(inTrash(p))...)
			}
		}
		if ends, has := m.lifetimes[from]; has {
			c.limitLifetime(to, ends)
		}
	})
}

// Undelete begins a call that brings a file or a subdirectory back, in place of any file that is there.
func (m *Model) Undelete(top string) *Call {
	c := m.newCall()
	c.moves = true
	return c.begin(func() {
		c.detours = nil
		for _, p := range FilesAt(top) {
			trashed := c.look(inTrash(p))
			c.edit(p, top)
			c.write(inTrash(p), trashed...)
			if IsFile(top) {
				c.displace(p)
				c.leave(p, trashed...)
			} else {
				c.write(inTree(p), trashed...)
			}
		}
	})
}

// SetLifetime begins a call that gives a subdirectory a lifetime.
func (m *Model) SetLifetime(dir string, ends time.Time) *Call {
	c := m.newCall()
	return c.begin(func() {
		for _, d := range c.reach(dir) {
			c.limitLifetime(d, ends)
		}
	})
}

func (c *Call) limitLifetime(dir string, ends time.Time) {
	if old, has := c.model.lifetimes[dir]; !has || ends.Before(old) {
		c.model.lifetimes[dir], c.grew = ends, true
	}
}

// Snapshot begins a snapshot.
func (m *Model) Snapshot() *Call {
	c := m.newCall()
	c.snapshots = true
	return c.begin(func() {})
}

// Collect begins a gc, which also takes a snapshot.
func (m *Model) Collect(emptyTrash bool) *Call {
	c := m.newCall()
	c.collects, c.snapshots = true, true
	return c.begin(func() {
		_, fastest := m.clocks()
		for dir, ends := range m.lifetimes {
			if !ends.After(fastest.Add(time.Minute)) {
				c.eachEdited(dir, func(p string) {
					c.displace(p)
					c.write(inTree(p), Nothing)
				})
			}
		}
		for _, p := range allPaths {
			m.eachFile(c.look(inTrash(p)), func(f *file) {
				if emptyTrash || fastest.Sub(f.trashed) >= m.trashTime {
					f.expired = m.now
				}
			})
		}
	})
}

// WithoutSnapshot says that a gc can succeed without a new snapshot.
func (c *Call) WithoutSnapshot() *Call {
	c.snapshots = false
	return c
}

// Adds reports whether a put is sure to have stored a new file at a path, where it replaced nothing.
func (c *Call) Adds(p string) bool {
	return !c.detoured && !c.amidRecovery && slices.Equal(c.saw[inTree(p)], holdings{Nothing})
}
