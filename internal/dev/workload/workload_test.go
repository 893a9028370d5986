package workload

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/catalog/rollup"
	"nlda/internal/dev/treetest"
	"nlda/internal/sim/catalogload"
	"nlda/internal/store"
	"nlda/internal/store/memstore"
)

const recordingFile = "../../sim/catalogload/recording.csv"

var save = flag.Bool("record", false, "write "+recordingFile)

// studio is a site whose calls can be recorded.
type studio struct {
	*Site
	t        *testing.T
	recorder *recorder
	naming   naming
}

func newStudio(t *testing.T, tree Tree) studio {
	s := studio{t: t, recorder: newRecorder(memstore.NewTable(store.MaxRows)), naming: naming{map[string]string{}, map[string]uint64{}}}
	var err error
	s.Site, err = NewSite(t.Context(), s.recorder, tree, treetest.QuickDir(t))
	treetest.Must(t, err)
	c, err := catalog.Open(t.Context(), s.recorder, s.ring)
	treetest.Must(t, err)
	top, err := c.Lookup(t.Context(), catalog.RootID, Top[1:])
	treetest.Must(t, err)
	for _, dir := range []struct {
		path string
		id   catalog.ID
	}{{"the system directory", catalog.SystemID}, {"/", catalog.RootID}, {Top, top[0].Entry.Dir}} {
		s.naming.shared[fmt.Sprint("d/", dir.id, "/")] = "entries of " + dir.path
		s.naming.shared[rollup.Prefix+dir.id.String()[:4]] = "totals of " + dir.path
	}
	return s
}

func (s studio) open(table store.Table, user string) *Mover {
	m, err := s.Open(s.t.Context(), table, user)
	treetest.Must(s.t, err)
	s.t.Cleanup(m.Close)
	return m
}

func recordCommands(t *testing.T, tree Tree) (all catalogload.Recording) {
	s, ctx := newStudio(t, tree), t.Context()
	m := s.open(s.recorder, "user")
	treetest.Must(t, m.Put(ctx)) // so that the user has a directory
	treetest.Must(t, m.Collect(ctx))
	s.naming.learn(s.recorder.take())
	for _, command := range []struct {
		name string
		run  func(context.Context) error
	}{{catalogload.Put, m.Put}, {catalogload.Get, m.Get}, {catalogload.List, m.List}, {catalogload.Collect, m.RemoveAndCollect}} {
		if command.name == catalogload.Collect && !*save { // its thousands of rounds take long, and are not compared
			treetest.Must(t, command.run(ctx))
		} else {
			treetest.Must(t, s.recorder.inStep(func() error { return command.run(ctx) }))
		}
		all = append(all, s.naming.summarize(catalogload.Calls{Tree: tree.Name, Command: command.name, Files: tree.Files}, s.recorder.take())...)
	}
	return all
}

// recordPolling records the second of two daemons, since the first has duties that only one has.
func recordPolling(t *testing.T) (all catalogload.Recording) {
	synctest.Test(t, func(t *testing.T) {
		s := newStudio(t, Tree{})
		ctx, stop := context.WithCancel(t.Context())
		var daemons sync.WaitGroup
		for _, m := range []*Mover{s.open(s.recorder.Table, "first"), s.open(s.recorder, "second")} {
			daemons.Go(func() { m.Poll(ctx) })
			time.Sleep(time.Second + time.Millisecond)
		}
		s.naming.learn(s.recorder.take())
		time.Sleep(catalogload.PollSeconds * time.Second)
		all = s.naming.summarize(catalogload.Calls{Tree: catalogload.Poll, Command: catalogload.Poll}, s.recorder.take())
		stop()
		daemons.Wait()
	})
	return all
}

// totals counts the calls of each command, and their bytes, by partition and kind.
func totals(r catalogload.Recording) map[string][2]float64 {
	sums := map[string][2]float64{}
	for _, c := range r {
		if c.Partition == "disks" { // it is read once a second, so the count depends on the machine
			continue
		}
		name := fmt.Sprintf("%s of %s: %s of %s", c.Command, c.Tree, c.Kind, c.Partition)
		sums[name] = [2]float64{sums[name][0] + float64(c.Count), sums[name][1] + float64(c.Count*(c.Out+c.Back))}
	}
	return sums
}

// The ids are random, and a few calls depend on the time. So two recordings are alike, but not the same.
func TestTheRecordingIsOfThisCode(t *testing.T) {
	if testing.Short() {
		t.Skip("it is slow")
	}
	now := recordPolling(t)
	for _, tree := range Trees {
		now = append(now, recordCommands(t, tree)...)
	}
	if *save {
		var text bytes.Buffer
		treetest.Must(t, now.Save(&text))
		treetest.Must(t, os.WriteFile(recordingFile, text.Bytes(), 0o644))
		return
	}
	recorded, err := catalogload.Recorded()
	treetest.Must(t, err)
	was, is := totals(recorded), totals(now)
	names := maps.Clone(was)
	maps.Copy(names, is)
	for _, name := range slices.Sorted(maps.Keys(names)) {
		for i, slack := range []float64{12, 20_000} {
			if math.Abs(is[name][i]-was[name][i]) > slack+0.15*was[name][i] {
				t.Errorf("%s: %.0f calls and bytes, but the recording has %.0f. Run `make record-catalog`", name, is[name], was[name])
			}
		}
	}
}
