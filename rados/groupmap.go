package rados

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fxamacker/cbor/v2"
)

const (
	noOSD         = -1
	destroyedUUID = "00000000-0000-0000-0000-000000000000"
)

// groupMap says which OSD has each placement group of the shard pool. Making one takes a monitor call for each group, so it is
// kept in the table for all movers, with the parts of the cluster map that it depends on. Comparing those parts with a newer
// cluster map shows which groups can have moved.
type groupMap struct {
	Pool      string             `cbor:"1,keyasint"` // the cluster's id and the pool's
	Epoch     uint32             `cbor:"2,keyasint"`
	Rules     string             `cbor:"3,keyasint"` // the settings whose change can move any group
	OSDs      map[int32]osdState `cbor:"4,keyasint"`
	Overrides map[int]string     `cbor:"5,keyasint"`
	Groups    []group            `cbor:"6,keyasint"`
	InChange  string             `cbor:"7,keyasint"` // when an OSD last went in or out
}

// osdState is the facts about an OSD whose change can move its groups or change what is in them.
type osdState struct {
	_      struct{} `cbor:",toarray"`
	UUID   string
	UpFrom uint32 // the epoch of its last start
	Weight float64
}

// group is one placement group.
type group struct {
	_ struct{} `cbor:",toarray"`
	// Target is where Ceph sends its operations, as of the epoch Asked. That is not always where its data is: when a
	// dead OSD is marked out, its groups go to healthy ones, and block there.
	Target int32
	Asked  uint32
	Moving bool // being copied to another OSD
	// Home is the OSD on which the group last answered. Answered says that it has answered since its target last changed, and
	// since its home OSD last restarted or was replaced.
	Home     int32
	Answered bool
	// Generation counts the times that the group was recreated empty. Marked says that its marker object is known to have
	// existed.
	Generation uint32
	Marked     bool
}

func (g group) settled() bool { return g.Answered && g.Marked }

// steady reports whether the group answers, and stays where it is.
func (g group) steady() bool { return g.settled() && !g.Moving }

// advance returns the group map for a newer cluster map, and the groups to ask the monitors about before it is used.
func (c *groupMap) advance(m *osdMap, pool poolInfo) (next *groupMap, unsure []int) {
	rules := func(groups int) string {
		return fmt.Sprint(m.CrushVersion, pool.Rule, groups, pool.Placed, pool.Size, strings.Contains(pool.Flags, "hashpspool"))
	}
	next = &groupMap{
		Pool: fmt.Sprint(m.FSID, "/", pool.ID), Epoch: m.Epoch, OSDs: map[int32]osdState{}, Overrides: map[int]string{},
		Rules: rules(pool.Groups), Groups: c.resized(pool.Groups), InChange: m.InChange,
	}
	for i, overrides := range [][]override{m.Temp, m.Upmap, m.UpmapItems} {
		for _, o := range overrides {
			if n, ok := pool.group(o.PG); ok {
				next.Overrides[n] += []string{"temp", "upmap", "items"}[i] + string(o.OSDs) + string(o.Mappings)
			}
		}
	}
	// An OSD that gains weight can take groups from any other. One that loses weight only gives up its own. A split
	// moves none of the old groups.
	all := rules(min(len(c.Groups), pool.Groups)) != c.Rules
	for _, o := range m.OSDs {
		next.OSDs[o.ID] = osdState{UUID: o.UUID, UpFrom: o.UpFrom, Weight: o.Weight}
		all = all || o.Weight > c.OSDs[o.ID].Weight
	}
	changed := map[int32]bool{}
	for _, osds := range []map[int32]osdState{c.OSDs, next.OSDs} {
		for osd := range osds {
			if c.OSDs[osd] != next.OSDs[osd] {
				changed[osd] = true
			}
		}
	}
	for n := range next.Groups {
		g := &next.Groups[n]
		if changed[g.Home] {
			was, is := c.OSDs[g.Home], next.OSDs[g.Home]
			if was.UUID != is.UUID && is.UUID != destroyedUUID { // the id has gone to a new disk, or to none
				g.Home = noOSD
			}
			g.Answered = g.Answered && was.UUID == is.UUID && was.UpFrom == is.UpFrom
		}
		moved := all || n >= len(c.Groups) || changed[g.Target] || c.Overrides[n] != next.Overrides[n]
		// A monitor's answer that is newer than the old cluster map may show a state that came and went between the two maps.
		passing := g.Asked > c.Epoch && (g.Moving || next.InChange != c.InChange)
		if moved || passing || !g.Answered && g.Asked != m.Epoch {
			unsure = append(unsure, n)
		}
	}
	return next, unsure
}

// resized returns the groups after a split or a merge. Each new group starts as a copy of the old group that had its lowest hash.
func (c *groupMap) resized(n int) []group {
	if n == len(c.Groups) {
		return slices.Clone(c.Groups)
	}
	if len(c.Groups) == 0 {
		return slices.Repeat([]group{{Target: noOSD, Home: noOSD}}, n)
	}
	groups := make([]group, n)
	for i := range groups {
		groups[i] = c.Groups[groupOf(uint32(i), len(c.Groups))]
	}
	// The marker of a group that has been split may be in the other half, and a merged group may have another first key.
	for i := min(n, len(c.Groups)); i < max(n, len(c.Groups)); i++ {
		groups[groupOf(uint32(i), min(n, len(c.Groups)))].Marked = false
		if i < n {
			groups[i].Marked = false
		}
	}
	return groups
}

// setMapping records a monitor's answer about where the group is.
func (g *group) setMapping(m *mapping) {
	target := int32(noOSD)
	if len(m.Acting) > 0 {
		target = m.Acting[0]
	}
	g.setTarget(target, m.Epoch, !slices.Equal(m.Up, m.Acting))
}

func (g *group) setTarget(target int32, asked uint32, moving bool) {
	g.Answered = g.Answered && target == g.Target
	g.Target, g.Asked, g.Moving = target, asked, moving
}

func decodeGroupMap(data []byte) (*groupMap, error) {
	const most = 1 << 24
	decoder, err := cbor.DecOptions{MaxArrayElements: most, MaxMapPairs: most, ExtraReturnErrors: cbor.ExtraDecErrorUnknownField}.DecMode()
	if err != nil {
		return nil, err
	}
	c := new(groupMap)
	if err := decoder.Unmarshal(data, c); err != nil {
		return nil, err
	}
	if len(c.Groups) == 0 {
		return nil, errors.New("the group map has no groups")
	}
	return c, nil
}
