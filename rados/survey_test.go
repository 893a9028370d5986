package rados

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"nlda/internal/store"
)

// madeUp is the parts of a survey of a cluster that does not exist.
type madeUp struct {
	*groupMap
	namespace string
	osds      []osdInfo
	positions map[int32]position
	silent    map[int32]bool
	pool      poolInfo
}

// makeUp returns a healthy cluster with 60 OSDs on each host. Every OSD has a group, and the other groups are spread at random.
func makeUp(osds, groups int) *madeUp {
	c := &madeUp{groupMap: &groupMap{Epoch: 5}, positions: map[int32]position{}, silent: map[int32]bool{}}
	for osd := range int32(osds) {
		c.osds = append(c.osds, osdInfo{ID: osd, Up: 1, Weight: 1})
		c.positions[osd] = position{host: fmt.Sprint("host", osd/60), weight: 1, inRule: true}
	}
	rng := rand.New(rand.NewPCG(1, 1))
	for n := range groups {
		osd := int32(n)
		if n >= osds {
			osd = rng.Int32N(int32(osds))
		}
		c.Groups = append(c.Groups, group{Target: osd, Home: osd, Asked: 5, Answered: true, Marked: true})
	}
	return c
}

func (c *madeUp) survey() *survey {
	return newSurvey(topology{&osdMap{OSDs: c.osds}, c.pool, c.positions, c.groupMap}, c.namespace, c.silent)
}

func TestDigests(t *testing.T) {
	homes, all := makeUp(8, 64).survey().Digests()
	for name, c := range map[string]struct {
		change           func(*madeUp)
		newHomes, newAll bool
	}{
		"a later epoch":           {func(c *madeUp) { c.Epoch, c.Groups[3].Asked = 9, 9 }, false, false},
		"a backfill":              {func(c *madeUp) { c.Groups[3].Moving = true }, false, false},
		"a marker not written":    {func(c *madeUp) { c.Groups[3].Marked = false }, false, false},
		"an OSD silent to us":     {func(c *madeUp) { c.silent[3] = true }, false, false},
		"a group without answer":  {func(c *madeUp) { c.Groups[3].Answered = false }, false, true},
		"an OSD down":             {func(c *madeUp) { c.osds[3].Up = 0 }, false, true},
		"a group on another OSD":  {func(c *madeUp) { c.Groups[3].Home, c.Groups[3].Target = 4, 4 }, true, true},
		"a group made anew":       {func(c *madeUp) { c.Groups[3].Generation++ }, true, true},
		"an OSD that Ceph forgot": {func(c *madeUp) { c.osds = c.osds[1:] }, true, true},
		"a split":                 {func(c *madeUp) { c.Groups = append(c.Groups, c.Groups[0]) }, true, true},
	} {
		cluster := makeUp(8, 64)
		c.change(cluster)
		if h, a := cluster.survey().Digests(); (h != homes) != c.newHomes || (a != all) != c.newAll {
			t.Errorf("after %s, homes has changed: %v, and all: %v", name, h != homes, a != all)
		}
	}
}

func TestDigestsAgreeOnAnOSDThatIsDown(t *testing.T) {
	asked, notAsked := makeUp(8, 64), makeUp(8, 64)
	asked.osds[3].Up, notAsked.osds[3].Up = 0, 0
	asked.Groups[3].setMapping(&mapping{Epoch: 6})
	if asked.survey().digests() != notAsked.survey().digests() {
		t.Error("the digests depend on whether the monitors were asked about its groups")
	}
}

func TestAReservedGroupTakesNoShards(t *testing.T) {
	c := makeUp(3, 4)
	c.Groups[3] = c.Groups[0]
	c.pool = poolInfo{Groups: 4, Metadata: map[string]map[string]string{application: {"for.osd.2": "tag,0,1,ffff,x", "for.osd.x": "tag,2"}}}
	s := c.survey()
	for i := range uint32(100) {
		at, err := s.steer("osd.0", store.ShardName{Copy: i})
		if k, _ := splitSlot(at); err != nil || s.groupOf(k) != 3 || s.IsLeaving(at) {
			t.Fatalf("a shard goes to the group %d: %v", s.groupOf(k), err)
		}
	}
	if disks := s.Disks(); len(s.reserved) != 2 || disks[1].State != store.Up || disks[1].Weight != 0 || disks[2].Weight != 1 {
		t.Errorf("with %v reserved, the disks are %+v", s.reserved, disks)
	}
}

func TestOnlyAGroupWhoseOSDsAreUpIsSilent(t *testing.T) {
	c := makeUp(3, 8)
	c.osds[2].Up = 0
	c.Groups[3], c.Groups[4] = group{Target: 1, Home: 1}, group{Target: 1, Home: 0}
	c.Groups[5], c.Groups[6], c.Groups[7] = group{Target: 1, Home: 2}, group{Target: noOSD, Home: 2}, group{Target: 2, Home: 0}
	want := []store.SilentGroup{{Group: "0.3", Disk: "osd.1"}, {Group: "0.4", Disk: "osd.1"}}
	if s := c.survey(); !slices.Equal(s.Silent(), want) || s.OutOfReach() != 3 {
		t.Errorf("%v are silent, and %d out of reach", s.Silent(), s.OutOfReach())
	}
}

func TestASplitLeavesOnlyTheNewGroupsInDoubt(t *testing.T) {
	c, pool := makeUp(4, 16), poolInfo{Groups: 16, Placed: 16}
	m := &osdMap{Epoch: 5, OSDs: c.osds}
	before, _ := c.advance(m, pool)
	pool.Groups = 18
	after, unsure := before.advance(m, pool)
	var unmarked []int
	for n, g := range after.Groups {
		if !g.Marked {
			unmarked = append(unmarked, n)
		}
	}
	if !slices.Equal(unsure, []int{16, 17}) || !slices.Equal(unmarked, []int{0, 1, 16, 17}) {
		t.Errorf("it asks about %v, and probes %v", unsure, unmarked)
	}
	pool.Placed = 18
	if _, unsure := before.advance(m, pool); len(unsure) != 18 {
		t.Errorf("after a change of pgp_num it asks about %v", unsure)
	}
	if _, unsure := after.advance(m, poolInfo{Groups: 17, Placed: 16}); len(unsure) != 17 {
		t.Errorf("after a merge it asks about %v", unsure)
	}
}
