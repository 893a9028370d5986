package mount

import (
	"bytes"
	"container/list"
	"maps"
	"path"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"nlda/fta"
)

const (
	// validity is how long the kernel may use a name, its absence or its attributes without asking again.
	validity = 2 * time.Second
	// nodeSize is about the memory of a node, without its path, target and extended attributes.
	nodeSize = 600
	// The nodes of files that are not open take at most fileMemory. Past that the oldest are dropped, and the kernel looks them up again.
	fileMemory = 64 << 20
	// A directory's node cannot be dropped, since it may be a process's working directory. Past maxListedDirs, only a lookup makes one.
	maxListedDirs = 50_000
)

// identity tells a directory, or a version of a file, from all others.
type identity struct{ inode, generation uint64 }

func identityOf(info *fta.Info) identity { return identity{info.Inode, info.Generation} }

// place is an identity under a name.
type place struct {
	parent *node
	name   string
	identity
}

// node is what the kernel knows as an inode. Each name of a hard-linked file has its own, and so has each version.
type node struct {
	place
	id uint64
	// depth is its index in a trail.
	depth int
	// path is its name in the FS.
	path string

	// The table's mutex guards the rest.
	seen
	lookups uint64
	opens   int
	// changed is when its owner, mode or ACL was last found to have changed.
	changed time.Time
	// idle is its place in nodes.idle, if it may be dropped.
	idle *list.Element
}

// seen is a file's description, from a call that began at a time. The description does not change.
type seen struct {
	info *fta.Info
	at   time.Time
}

// remaining returns how long the description may still be used.
func (s seen) remaining() time.Duration { return max(0, validity-time.Since(s.at)) }

// nodes is the table of the files that the kernel knows.
type nodes struct {
	topDepth int

	mu      sync.Mutex
	lastID  uint64
	byID    map[uint64]*node
	byPlace map[place]*node
	// idle has the nodes that may be dropped, oldest first. idleBytes is their size.
	idle      list.List
	idleBytes int
	dirs      int
}

func newNodes(toTop []fta.Info) *nodes {
	root := &node{id: fuse.FUSE_ROOT_ID, depth: len(toTop) - 1, path: ".", seen: seen{info: &toTop[len(toTop)-1]}}
	return &nodes{topDepth: root.depth, lastID: root.id, byID: map[uint64]*node{root.id: root}, byPlace: map[place]*node{}}
}

func (t *nodes) count() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.byID)
}

// get returns fta.ErrStale if the node has been dropped. That makes the kernel walk the path again.
func (t *nodes) get(id uint64) (*node, seen, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil {
		return nil, seen{}, fta.ErrStale
	}
	if n.idle != nil {
		t.idle.MoveToBack(n.idle)
	}
	return n, n.seen, nil
}

func (t *nodes) isOpen(n *node) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.opens > 0
}

// quotaAbove returns the nearest directory from n up that has a quota, or else the top. All below it have the same room.
func (t *nodes) quotaAbove(n *node) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	for n.parent != nil && n.info.Terms.Bytes == 0 && n.info.Terms.Files == 0 {
		n = n.parent
	}
	return n
}

func (t *nodes) hasRoomToList(info *fta.Info) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return info.Type != fta.TypeDir || t.dirs < maxListedDirs
}

// enter counts one lookup of a file in a directory, and returns its node's id and newest description.
func (t *nodes) enter(parent *node, now seen) (id uint64, _ seen) {
	t.mu.Lock()
	defer t.mu.Unlock()
	info := *now.info // which must not keep a whole page alive
	now.info = &info
	at := place{parent, path.Base(info.Path), identityOf(&info)}
	n := t.byPlace[at]
	if n == nil {
		t.lastID++
		n = &node{place: at, id: t.lastID, depth: parent.depth + 1, path: path.Join(parent.path, at.name), seen: now}
		t.byID[n.id], t.byPlace[at] = n, n
		if info.Type == fta.TypeDir {
			t.dirs++
		}
	}
	n.lookups++
	t.update(n, now)
	for t.idleBytes > fileMemory {
		t.drop(t.idle.Front().Value.(*node))
	}
	return n.id, n.seen
}

// update gives a node a description, unless it has a newer one. It reports whether the rights to the file have changed.
func (t *nodes) update(n *node, now seen) (changed bool) {
	t.unlist(n)
	if !now.at.Before(n.at) {
		changed = !sameRights(n.info, now.info)
		n.seen = now
	}
	if changed {
		n.changed = time.Now()
	}
	t.relist(n)
	return changed
}

func sameRights(a, b *fta.Info) bool {
	return a.Perm == b.Perm && a.UID == b.UID && a.GID == b.GID && maps.EqualFunc(a.Xattrs, b.Xattrs, bytes.Equal)
}

func sizeOf(infos ...fta.Info) (size int) {
	for _, info := range infos {
		size += nodeSize + 2*len(info.Path) + len(info.Target)
		for name, value := range info.Xattrs {
			size += len(name) + len(value)
		}
	}
	return size
}

func (t *nodes) unlist(n *node) {
	if n.idle != nil {
		t.idle.Remove(n.idle)
		n.idle, t.idleBytes = nil, t.idleBytes-sizeOf(*n.info)
	}
}

func (t *nodes) relist(n *node) {
	if n.opens == 0 && n.info.Type != fta.TypeDir && t.byID[n.id] == n {
		n.idle, t.idleBytes = t.idle.PushBack(n), t.idleBytes+sizeOf(*n.info)
	}
}

func (t *nodes) drop(n *node) {
	t.unlist(n)
	delete(t.byID, n.id)
	delete(t.byPlace, n.place)
	if n.info.Type == fta.TypeDir {
		t.dirs--
	}
}

// countOpens adds to the number of times that a file is open. It returns fta.ErrStale if the node has been dropped.
func (t *nodes) countOpens(id uint64, more int) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil {
		return fta.ErrStale
	}
	t.unlist(n)
	n.opens += more
	t.relist(n)
	return nil
}

func (t *nodes) forget(id, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byID[id]; n != nil && n.parent != nil {
		n.lookups -= min(lookups, n.lookups)
		if n.lookups == 0 {
			t.drop(n)
		}
	}
}

// comparison is how a new trail differs from what the kernel has been told.
type comparison struct {
	// moved says that the node, or a directory above it, is no longer at its path.
	moved bool
	// changed are the ids of the nodes whose rights have changed.
	changed []uint64
	// unchecked are the indexes of the files whose present rights the kernel may not have applied, since they have changed of late.
	unchecked []int
}

// compare updates a node and those above it from a trail that leads to it or through it. The trail's call began at a time.
func (t *nodes) compare(n *node, trail []fta.Info, at time.Time) (c comparison) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for ; n != nil; n = n.parent {
		if n.depth >= len(trail) || !n.is(&trail[n.depth]) {
			c.moved = true
			continue
		}
		if t.update(n, seen{new(trail[n.depth]), at}) {
			c.changed = append(c.changed, n.id)
		}
		if at.Sub(n.changed) < 2*validity || !sameRights(n.info, &trail[n.depth]) {
			c.unchecked = append(c.unchecked, n.depth)
		}
	}
	return c
}

// isOn reports whether a trail goes through the node and all above it.
func (n *node) isOn(trail []fta.Info) bool {
	return n == nil || n.depth < len(trail) && n.is(&trail[n.depth]) && n.parent.isOn(trail)
}

// is reports whether a description from the node's path is of the node. The top stands for whichever directory is at its path.
func (n *node) is(info *fta.Info) bool {
	if n.parent == nil {
		return info.Type == fta.TypeDir
	}
	return n.identity == identityOf(info)
}
