package mount

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"nlda/fta"
	"nlda/internal/dev/treetest"
)

var must = treetest.Must

func dir(path string, inode uint64, perm uint32) fta.Info {
	return fta.Info{Path: path, Type: fta.TypeDir, Inode: inode, Perm: perm}
}

func (t *nodes) mustEnter(test *testing.T, parent uint64, info fta.Info) *node {
	above, _, err := t.get(parent)
	must(test, err)
	id, _ := t.enter(above, seen{&info, time.Now()})
	n, _, err := t.get(id)
	must(test, err)
	return n
}

func TestOnlyIdleFilesAreDropped(t *testing.T) {
	table := newNodes([]fta.Info{dir("/", 1, 0o755)})
	file := func(i int) fta.Info {
		return fta.Info{Path: fmt.Sprint("/", i), Type: fta.TypeFile, Inode: uint64(10 + i)}
	}
	kept := table.mustEnter(t, fuse.FUSE_ROOT_ID, dir("/dir", 2, 0o755))
	open, closed := table.mustEnter(t, fuse.FUSE_ROOT_ID, file(0)), table.mustEnter(t, fuse.FUSE_ROOT_ID, file(1))
	must(t, errors.Join(table.countOpens(open.id, 1), table.countOpens(closed.id, 1), table.countOpens(closed.id, -1)))
	const most = fileMemory / nodeSize
	for i := range most + 1000 {
		table.mustEnter(t, fuse.FUSE_ROOT_ID, file(2+i))
	}
	if table.count() > most {
		t.Errorf("the table has %d nodes", table.count())
	}
	for n, want := range map[*node]error{kept: nil, open: nil, closed: fta.ErrStale} {
		if _, _, err := table.get(n.id); !errors.Is(err, want) {
			t.Errorf("%s: %v", n.path, err)
		}
	}
	// The kernel forgets the dropped node only after it has got the new one.
	again := table.mustEnter(t, fuse.FUSE_ROOT_ID, file(1))
	table.forget(closed.id, 1)
	if same := table.mustEnter(t, fuse.FUSE_ROOT_ID, file(1)); same != again || again.id == closed.id {
		t.Errorf("the ids are %d, %d and %d", closed.id, again.id, same.id)
	}
	for id := range table.lastID + 1 {
		table.forget(id, 2)
	}
	if table.count() != 1 || len(table.byPlace)+table.idleBytes+table.dirs != 0 {
		t.Errorf("once all are forgotten, there are %d nodes, %d bytes and %d directories", table.count(), table.idleBytes, table.dirs)
	}
}

func TestATrailShowsMovesAndChangedRights(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		trail := []fta.Info{dir("/", 1, 0o755), dir("/top", 2, 0o755), dir("/top/a", 3, 0o755), dir("/top/a/b", 4, 0o755)}
		table := newNodes(trail[:2])
		a := table.mustEnter(t, fuse.FUSE_ROOT_ID, trail[2])
		b := table.mustEnter(t, a.id, trail[3])
		with := func(depth int, info fta.Info) []fta.Info {
			return slices.Replace(slices.Clone(trail), depth, depth+1, info)
		}
		closed, early := with(2, dir("/top/a", 3, 0o700)), time.Now()
		time.Sleep(time.Second)
		expect := func(what string, trail []fta.Info, at time.Time, want comparison) {
			t.Helper()
			if got := table.compare(b, trail, at); fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("%s: %+v, want %+v", what, got, want)
			}
		}
		expect("the same", trail, time.Now(), comparison{})
		expect("a new top", with(1, dir("/top", 9, 0o755)), time.Now(), comparison{})
		expect("a parent is replaced", with(2, dir("/top/a", 9, 0o755)), time.Now(), comparison{moved: true})
		expect("it is gone", trail[:3], time.Now(), comparison{moved: true})
		expect("a parent is closed", closed, time.Now(), comparison{changed: []uint64{a.id}, unchecked: []int{2}})
		expect("a late answer", trail, early, comparison{unchecked: []int{2}})
		expect("a request that the kernel had passed", closed, time.Now(), comparison{unchecked: []int{2}})
		began := time.Now()
		time.Sleep(2 * validity)
		expect("a slow call", closed, began, comparison{unchecked: []int{2}})
		expect("later", closed, time.Now(), comparison{})
	})
}

func TestOneUserCannotFillTheMemoryWithOpenFiles(t *testing.T) {
	var open handles[string]
	first, err := open.add("a", 7, userMemory-1)
	must(t, err)
	if _, err := open.add("b", 7, 2); statusOf(err) != fuse.Status(syscall.EMFILE) {
		t.Errorf("past the limit: %v", err)
	}
	_, err = open.add("another user's", 8, 2)
	must(t, err)
	if open.remove(first) != "a" {
		t.Error("the handle is another file's")
	}
	_, err = open.add("b", 7, 2)
	must(t, err)
}
