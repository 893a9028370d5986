package health_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/dev/archivetest"
	"nlda/internal/ops/contents"
	"nlda/internal/ops/health"
	"nlda/internal/ops/put"
	"nlda/internal/ops/setup"
	"nlda/stripe"
)

// model runs random operations on an archive, and knows what must be in it.
type model struct {
	*archivetest.Site
	rng   *rand.Rand
	files map[string][]byte
	named int
}

func TestRepairModel(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			g := stripe.Geometry{DataShards: 4, ParityShards: 4, ShardSize: 8192}
			m := &model{Site: archivetest.NewQuick(t, g, 11), rng: rand.New(rand.NewPCG(seed, 4)), files: map[string][]byte{}}
			m.putOne(m.Site)
			for range 50 {
				switch m.rng.IntN(8) {
				case 0, 1:
					m.rot()
				case 2:
					m.loseDisk()
				case 3:
					m.Crashed(1+m.rng.IntN(60), m.action())
				case 4, 5:
					m.pause(m.action(), func() { m.rot(); m.Expect(nil, m.action()(t.Context(), m.Site)) })
				case 6:
					m.Expect(nil, m.action()(t.Context(), m.Site))
				case 7:
					m.audit()
				}
			}
			m.audit()
			repaired(m.Site, health.RepairOptions{All: true})
			if m.audit(); m.Status().Margin != g.ParityShards {
				t.Errorf("in the end the status is %+v", m.Status())
			}
		})
	}
}

func (m *model) putOne(s *archivetest.Site) {
	m.Expect(nil, m.putAction()(m.T.Context(), s))
}

func (m *model) putAction() archivetest.Action {
	m.named++
	name := fmt.Sprint("f", m.named)
	data := m.Write(name, 1+m.rng.IntN(70_000))
	return func(ctx context.Context, s *archivetest.Site) error {
		_, err := s.TryPut(ctx, name, put.Options{})
		if err == nil {
			m.files["/"+name] = data
		}
		return err
	}
}

func (m *model) action() archivetest.Action {
	switch n := m.rng.IntN(7); n {
	case 6:
		return archivetest.EmptyTrash
	case 0:
		return m.putAction()
	case 1, 2:
		paths := slices.Sorted(maps.Keys(m.files))
		path := paths[m.rng.IntN(len(paths))]
		want := m.files[path]
		return func(_ context.Context, s *archivetest.Site) error {
			got, err := s.Cat(path) // which heals
			if !bytes.HasPrefix(want, got) || err == nil && len(got) != len(want) {
				m.T.Errorf("%s came back wrong", path)
			}
			return err
		}
	case 3:
		return func(ctx context.Context, s *archivetest.Site) error {
			_, err := health.Scrub(ctx, s.Handle, health.ScrubOptions{})
			return err
		}
	default:
		return func(ctx context.Context, s *archivetest.Site) error {
			_, err := health.Repair(ctx, s.Handle, health.RepairOptions{All: n == 5})
			return err
		}
	}
}

// pause stops an action's process at some step, for as long as something else takes.
func (m *model) pause(act archivetest.Action, meanwhile func()) {
	if err := m.PauseAt(1+m.rng.IntN(40), act, meanwhile); !errors.Is(err, fault.Unavailable) { // it may lose its own work
		m.Expect(nil, err)
	}
}

// bad returns the shards of a stripe that are in truth missing or corrupt.
func (m *model) bad(record *catalog.Stripe) (indexes []int) {
	label := stripe.Label{Archive: m.Stripes().Ring.Archive(), ID: record.ID, Key: record.Key, Layout: record.Layout()}
	for index := range record.Shards {
		if shard, err := os.ReadFile(m.ShardPath(record, index)); err != nil || label.Check(shard, index, 0) != nil {
			indexes = append(indexes, index)
		}
	}
	return indexes
}

func (m *model) live() []*catalog.Stripe {
	return slices.DeleteFunc(m.Records(), func(r *catalog.Stripe) bool { return !r.Holds() })
}

func (m *model) rot() {
	for _, record := range m.live() {
		index, bad := m.rng.IntN(len(record.Shards)), m.bad(record)
		if m.rng.IntN(2) == 0 && len(bad) < record.Layout().ParityShards && !slices.Contains(bad, index) {
			m.Harm([]string{"missing", "flipped", "truncated"}[m.rng.IntN(3)], record, index, index)
		}
	}
}

// loseDisk replaces a disk, unless that would leave a stripe with more than M bad shards.
func (m *model) loseDisk() {
	up := slices.DeleteFunc(m.Status().Disks, func(d health.DiskStatus) bool { return d.State != health.DiskUp })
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
	lose(m.Site, id)
	m.AddDisks(setup.AddOptions{})
}

func (m *model) audit() {
	m.Scrub(health.ScrubOptions{Restart: true})
	truth := map[int]int64{}
	for _, record := range m.live() {
		truth[len(m.bad(record))]++
	}
	if counts := m.Status().Defects; !maps.Equal(counts, truth) {
		m.T.Fatalf("after a scrub the defects are %v, but in truth %v", counts, truth)
	}
	for path, want := range m.files {
		var got bytes.Buffer
		if _, err := contents.Cat(m.T.Context(), m.Handle, &got, []string{path}, contents.CatOptions{NoRepair: true}); err != nil || !bytes.Equal(got.Bytes(), want) {
			m.T.Fatalf("%s is lost: %v", path, err)
		}
	}
}
