package fta

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"testing"

	"nlda/internal/catalog"
	"nlda/stripe"
)

// model runs random operations on an archive, and knows what must be in it.
type model struct {
	*site
	rng   *rand.Rand
	files map[string][]byte
	named int
}

func TestRepairModel(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			g := stripe.Geometry{DataShards: 4, ParityShards: 4, ShardSize: 8192}
			m := &model{site: newSite(t, g, 11), rng: rand.New(rand.NewPCG(seed, 4)), files: map[string][]byte{}}
			m.putOne(m.site)
			for range 50 {
				switch m.rng.IntN(8) {
				case 0, 1:
					m.rot()
				case 2:
					m.loseDisk()
				case 3:
					m.crashed(1+m.rng.IntN(60), m.action())
				case 4, 5:
					m.pause(m.action(), func() { m.rot(); m.expect(nil, m.action()(t.Context(), m.site)) })
				case 6:
					m.expect(nil, m.action()(t.Context(), m.site))
				case 7:
					m.audit()
				}
			}
			m.audit()
			m.repaired(RepairOptions{All: true})
			if m.audit(); m.status().Margin != g.ParityShards {
				t.Errorf("in the end the status is %+v", m.status())
			}
		})
	}
}

type action func(context.Context, *site) error

func (m *model) putOne(s *site) {
	m.expect(nil, m.putAction()(m.t.Context(), s))
}

func (m *model) putAction() action {
	m.named++
	name := fmt.Sprint("f", m.named)
	data := m.write(name, 1+m.rng.IntN(70_000))
	return func(ctx context.Context, s *site) error {
		_, err := s.tryPut(ctx, name, PutOptions{})
		if err == nil {
			m.files["/"+name] = data
		}
		return err
	}
}

func (m *model) action() action {
	switch n := m.rng.IntN(7); n {
	case 6:
		return emptyTrash
	case 0:
		return m.putAction()
	case 1, 2:
		paths := slices.Sorted(maps.Keys(m.files))
		path := paths[m.rng.IntN(len(paths))]
		want := m.files[path]
		return func(_ context.Context, s *site) error {
			got, err := s.cat(path) // which heals
			if !bytes.HasPrefix(want, got) || err == nil && len(got) != len(want) {
				m.t.Errorf("%s came back wrong", path)
			}
			return err
		}
	case 3:
		return func(ctx context.Context, s *site) error { _, err := s.Scrub(ctx, ScrubOptions{}); return err }
	default:
		return func(ctx context.Context, s *site) error {
			_, err := s.Repair(ctx, RepairOptions{All: n == 5})
			return err
		}
	}
}

// pause stops an action's process at some step, for as long as something else takes.
func (m *model) pause(act action, meanwhile func()) {
	if err := m.pauseAt(1+m.rng.IntN(40), act, meanwhile); !errors.Is(err, ErrUnavailable) { // it may lose its own work
		m.expect(nil, err)
	}
}

// pauseAt returns the error of the action. If that has fewer steps, meanwhile comes after it.
func (s *site) pauseAt(at int, act action, meanwhile func()) error {
	paused, wake := make(chan struct{}), make(chan struct{})
	pause := sync.OnceFunc(func() { close(paused) })
	victim := s.another(at, func(step int, _ string) error {
		if step >= at {
			pause()
			<-wake
		}
		return nil
	})
	done := make(chan error, 1)
	go func() {
		done <- errors.Join(act(s.t.Context(), victim), victim.Close())
		pause()
	}()
	<-paused
	func() {
		defer close(wake)
		meanwhile()
	}()
	return <-done
}

// bad returns the shards of a stripe that are in truth missing or corrupt.
func (m *model) bad(record *catalog.Stripe) (indexes []int) {
	label := stripe.Label{Archive: m.stripes.Ring.Archive(), ID: record.ID, Key: record.Key, Layout: record.Layout()}
	for index := range record.Shards {
		if shard, err := os.ReadFile(m.shardPath(record, index)); err != nil || label.Check(shard, index, 0) != nil {
			indexes = append(indexes, index)
		}
	}
	return indexes
}

func (m *model) live() []*catalog.Stripe {
	return slices.DeleteFunc(m.records(), func(r *catalog.Stripe) bool { return !r.Holds() })
}

func (m *model) rot() {
	for _, record := range m.live() {
		index, bad := m.rng.IntN(len(record.Shards)), m.bad(record)
		if m.rng.IntN(2) == 0 && len(bad) < record.Layout().ParityShards && !slices.Contains(bad, index) {
			m.harm([]string{"missing", "flipped", "truncated"}[m.rng.IntN(3)], record, index, index)
		}
	}
}

// loseDisk replaces a disk, unless that would leave a stripe with more than M bad shards.
func (m *model) loseDisk() {
	up := slices.DeleteFunc(m.status().Disks, func(d DiskStatus) bool { return d.State != DiskUp })
	id := up[m.rng.IntN(len(up))].ID
	for _, record := range m.live() {
		bad := m.bad(record)
		for index, shard := range record.Shards {
			if string(shard.Disk) == id && !slices.Contains(bad, index) {
				bad = append(bad, index)
			}
		}
		if len(bad) > record.Layout().ParityShards {
			return
		}
	}
	m.lose(id)
	m.addDisks(AddOptions{})
}

func (m *model) audit() {
	m.scrub(ScrubOptions{Restart: true})
	truth := map[int]int64{}
	for _, record := range m.live() {
		truth[len(m.bad(record))]++
	}
	if counts := m.status().Defects; !maps.Equal(counts, truth) {
		m.t.Fatalf("after a scrub the defects are %v, but in truth %v", counts, truth)
	}
	for path, want := range m.files {
		var got bytes.Buffer
		if _, err := m.Cat(m.t.Context(), &got, []string{path}, CatOptions{NoRepair: true}); err != nil || !bytes.Equal(got.Bytes(), want) {
			m.t.Fatalf("%s is lost: %v", path, err)
		}
	}
}
