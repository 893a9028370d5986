package stripeio

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/store"
)

// madeUpDisks is a store that can only be surveyed.
type madeUpDisks struct {
	store.Shards
	list []store.Disk
	byID map[store.DiskID]store.Disk
}

func (m *madeUpDisks) Survey(context.Context) (store.Survey, error) { return m, nil }
func (m *madeUpDisks) Disks() []store.Disk                          { return m.list }
func (m *madeUpDisks) Holder(at store.Location) store.Disk          { return m.byID[at.Disk] }

func makeUpDisks(n int, hostOf func(disk int) int) *madeUpDisks {
	m := &madeUpDisks{byID: map[store.DiskID]store.Disk{}}
	for i := range n {
		d := store.Disk{ID: store.DiskID(fmt.Sprint("osd.", i)), Host: fmt.Sprint("host", hostOf(i)), Weight: 1, State: store.Up}
		m.list, m.byID[d.ID] = append(m.list, d), d
	}
	return m
}

func TestSlowDisksAreAvoidedWhileOthersAreLeft(t *testing.T) {
	disks := makeUpDisks(7, func(disk int) int { return disk }).list
	disks[0].Weight, disks[1].State = 0, store.Down
	w := writer{IO: new(IO), refused: map[store.DiskID]error{"osd.2": store.ErrFull}}
	w.slow.set("osd.4", errSlow)
	for needed, want := range map[int][]store.DiskID{2: {"osd.5", "osd.6"}, 3: {"osd.4", "osd.5", "osd.6"}} {
		c := w.candidates(disks, []store.DiskID{"osd.3"}, needed)
		chosen := slices.Sorted(slices.Values(c.choose(newRand(), needed)))
		if !slices.Equal(chosen, want) || c.free != needed || c.weighted != 6 || c.out != 2 || !errors.Is(c.cause(), store.ErrFull) {
			t.Errorf("for %d shards it chose %v from %+v", needed, chosen, c)
		}
	}
}

// BenchmarkPlace makes the two calls that the write of one stripe makes, for RS(120,24) on 120 hosts of 60 disks.
func BenchmarkPlace(b *testing.B) {
	b.Run("healthy", func(b *testing.B) {
		benchmarkPlace(b, &IO{Shards: makeUpDisks(7200, func(disk int) int { return disk / 60 })})
	})
	// The disks are numbered in no order, one is being drained, all have been read from, and some are slow or have refused a write.
	b.Run("worn", func(b *testing.B) {
		disks := makeUpDisks(7200, func(disk int) int { return int(uint32(disk)*2654435761>>16) % 120 })
		s := &IO{Shards: disks}
		s.marks.marks = map[store.DiskID]catalog.DiskMark{"osd.7": catalog.Draining}
		for _, d := range disks.list {
			s.slow.set(d.ID, nil)
		}
		for i := range 20 {
			s.slow.set(disks.list[100+i].ID, errSlow)
			s.refusals.set(disks.list[200+i].ID, store.ErrDiskDown)
		}
		benchmarkPlace(b, s)
	})
}

func benchmarkPlace(b *testing.B, s *IO) {
	s.MaxMissing, s.marks.read = new(4), time.Now().Add(time.Hour) // so that the marks are not read from a catalog
	for b.Loop() {
		w := writer{IO: s, record: &catalog.Stripe{DataShards: 120, Shards: make([]catalog.Shard, 144)}}
		for _, pending := range []int{144, 0} {
			p, err := w.place(b.Context())
			if err != nil || len(p.pending) != pending {
				b.Fatalf("%d shards were placed, not %d: %v", len(p.pending), pending, err)
			}
			for _, index := range p.pending {
				w.written.Add(index)
			}
		}
	}
}
