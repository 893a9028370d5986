package rados

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/store"
)

func TestOnlyAnswersThatHoldAreTaken(t *testing.T) {
	pool := poolInfo{Groups: 3}
	clusterMap := func(change func(*osdMap)) *osdMap {
		m := &osdMap{Epoch: 7, CrushVersion: 2, OSDs: []osdInfo{{ID: 0, Weight: 1}, {ID: 1, Weight: 1}, {ID: 2, Weight: 1}}}
		change(m)
		return m
	}
	for name, c := range map[string]struct {
		theirs func(*osdMap)
		left   []int
	}{
		"the same epoch":      {func(*osdMap) {}, nil},
		"an earlier epoch":    {func(m *osdMap) { m.Epoch = 6 }, nil},
		"an OSD's last start": {func(m *osdMap) { m.Epoch, m.OSDs[1].UpFrom = 6, 3 }, []int{1}},
		"an OSD still out":    {func(m *osdMap) { m.Epoch, m.OSDs[1].Weight = 6, 0 }, []int{0, 1, 2}},
		"other rules":         {func(m *osdMap) { m.Epoch, m.CrushVersion = 6, 1 }, []int{0, 1, 2}},
		"another cluster":     {func(m *osdMap) { m.FSID = "other" }, []int{0, 1, 2}},
	} {
		m := clusterMap(func(*osdMap) {})
		ours, unsure := new(groupMap).advance(m, pool)
		theirs, _ := new(groupMap).advance(clusterMap(c.theirs), pool)
		old := group{Target: 9, Home: 9, Answered: true, Generation: 4, Marked: true}
		for n := range ours.Groups {
			ours.Groups[n], theirs.Groups[n] = old, group{Target: int32(n), Home: int32(n), Asked: theirs.Epoch, Answered: true}
		}
		if left := ours.takeAnswers(theirs, unsure, m, pool); !slices.Equal(left, c.left) {
			t.Errorf("from a map with %s, the groups %v are left, not %v", name, left, c.left)
		}
		for n, g := range ours.Groups {
			want := old
			if !slices.Contains(c.left, n) {
				want.Target, want.Asked, want.Answered = int32(n), theirs.Epoch, false
			}
			if g != want {
				t.Errorf("from a map with %s, group %d becomes %+v", name, n, g)
			}
		}
	}
}

// slowMovers opens movers that have a survey and never poll. From then on, each needs about two seconds to ask about all groups, as
// in a large cluster. It then changes the CRUSH map, without moving anything.
func (s space) slowMovers(n int, bucket string) (movers []*shards) {
	s.Settle()
	for range n {
		m := s.mover()
		groups := len(s.survey(m).Groups)
		m.close()
		quick := m.tracker.mapGroup
		m.tracker.asked, m.tracker.mapGroup = 0, func(ctx context.Context, pg string) (*mapping, error) {
			time.Sleep(2 * worthSharing * monitorCalls / time.Duration(groups))
			return quick(ctx, pg)
		}
		movers = append(movers, m)
	}
	s.Ceph("osd crush add-bucket " + bucket + " rack")
	return movers
}

// claims returns the values of the rows that lie beside the group map.
func (s space) claims(m *shards) (values []string) {
	for row, err := range store.Rows(s.t.Context(), table{m.client}, groupMapPartition, nil, nil) {
		must(s.t, err)
		if string(row.Key) != string(groupMapKey) {
			values = append(values, string(row.Value))
		}
	}
	return values
}

func (s space) oneAsks() {
	movers := s.slowMovers(4, "one-asks")
	before := s.survey(movers[0])
	must(s.t, parallel.Try(len(movers), len(movers), func(i int) error { return movers[i].refresh(s.t.Context()) }))
	asked := 0
	for _, m := range movers {
		asked += s.asked(m)
		if now := s.survey(m); now.Rules == before.Rules || now.digests() != before.digests() {
			s.t.Errorf("a mover has the rules %q, and the groups %+v", now.Rules, now.Groups)
		}
	}
	if groups := len(before.Groups); asked < groups || asked >= 2*groups {
		s.t.Errorf("%d movers made %d calls about %d groups", len(movers), asked, groups)
	}
	if left := s.claims(movers[0]); len(left) > 0 {
		s.t.Errorf("claims are left: %q", left)
	}
}

// takeOver leaves a claim as a process does that is killed while it asks.
func (s space) takeOver() {
	m := s.slowMovers(1, "take-over")[0]
	before := s.survey(m)
	var now topology
	must(s.t, m.tracker.fetchMaps(s.t.Context(), &now))
	next, _ := before.advance(now.osdMap, now.pool)
	_, err := m.claimFor(next).swap(s.t.Context(), nil, []byte("dead"))
	must(s.t, err)

	refreshed := make(chan error, 1)
	go func() { refreshed <- m.refresh(s.t.Context()) }()
	s.Until("the mover could have asked by itself", func() bool { return m.tracker.overdue() || len(refreshed) > 0 })
	got, err := m.Survey(s.t.Context())
	must(s.t, errors.Join(err, <-refreshed))
	if got == store.Survey(before) {
		s.t.Error("the old survey was still handed out")
	}
	if asked, left := s.asked(m), s.claims(m); asked != len(before.Groups) || len(left) > 0 || m.tracker.overdue() {
		s.t.Errorf("it asked about %d of %d groups, and left the claims %q", asked, len(before.Groups), left)
	}
}

// stuckAsker has a process keep its claim alive, but never finish.
func (s space) stuckAsker() {
	movers := s.slowMovers(2, "stuck-asker")
	stuck, other, before := movers[0], movers[1], s.survey(movers[1])
	var calls atomic.Int32
	slow := stuck.tracker.mapGroup
	stuck.tracker.mapGroup = func(ctx context.Context, pg string) (*mapping, error) {
		if calls.Add(1) > monitorCalls {
			<-ctx.Done()
		}
		return slow(ctx, pg)
	}
	ctx, stop := context.WithCancel(s.t.Context())
	defer stop()
	ended := make(chan error, 1)
	go func() { ended <- stuck.refresh(ctx) }()
	s.Until("it holds the claim", func() bool { return len(s.claims(other)) > 0 })
	first := s.claims(other)
	s.Until("it renews the claim", func() bool { return !slices.Equal(s.claims(other), first) })

	must(s.t, other.refresh(s.t.Context()))
	if s.survey(other).Rules == before.Rules || s.asked(other) != len(before.Groups) {
		s.t.Errorf("the other mover asked about %d of %d groups", s.asked(other), len(before.Groups))
	}
	stop()
	if err, left := <-ended, s.claims(other); !errors.Is(err, context.Canceled) || len(left) > 0 {
		s.t.Errorf("when stopped, it gave %v, and left the claims %q", err, left)
	}
}
