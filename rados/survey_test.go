package rados

import (
	"fmt"
	"math/rand/v2"
	"testing"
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
