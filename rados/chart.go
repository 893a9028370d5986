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

// chart says which OSD has each placement group of the shard pool. Making one takes a monitor call for each group, so
// it is kept in the table for all movers, with the parts of the cluster map that it depends on. Comparing those with
// a newer map shows which groups can have moved.
type chart struct {
	Pool      string          `cbor:"1,keyasint"` // the cluster's id and the pool's
	Epoch     uint32          `cbor:"2,keyasint"`
	Rules     string          `cbor:"3,keyasint"` // all that can move any group
	OSDs      map[int32]stamp `cbor:"4,keyasint"`
	Overrides map[int]string  `cbor:"5,keyasint"`
	Groups    []group         `cbor:"6,keyasint"`
	InChange  string          `cbor:"7,keyasint"` // when an OSD last went in or out
}

// stamp is what can change where an OSD's groups are, or what is in them.
type stamp struct {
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
	// Home is where it last answered. Answered says that it has, since anything about it changed.
	Home     int32
	Answered bool
	// Generation counts the times that it was made anew, empty. Marked says that its marker object was there.
	Generation uint32
	Marked     bool
}

func (g group) settled() bool { return g.Answered && g.Marked }

// advance returns the chart for a newer map, and the groups to ask the monitors about before it is used.
func (c *chart) advance(m *osdMap, pool poolInfo) (next *chart, unsure []int) {
	next = &chart{
		Pool: fmt.Sprint(m.FSID, "/", pool.ID), Epoch: m.Epoch, OSDs: map[int32]stamp{}, Overrides: map[int]string{},
		Rules:  fmt.Sprint(m.CrushVersion, pool.Rule, pool.Groups, pool.Placed, pool.Size, strings.Contains(pool.Flags, "hashpspool")),
		Groups: c.resized(pool.Groups), InChange: m.InChange,
	}
	for i, overrides := range [][]override{m.Temp, m.Upmap, m.UpmapItems} {
		for _, o := range overrides {
			if n, ok := pool.group(o.PG); ok {
				next.Overrides[n] += []string{"temp", "upmap", "items"}[i] + string(o.OSDs) + string(o.Mappings)
			}
		}
	}
	// An OSD that gains weight can take groups from any other. One that loses weight only gives up its own.
	all := next.Rules != c.Rules
	for _, o := range m.OSDs {
		next.OSDs[o.ID] = stamp{UUID: o.UUID, UpFrom: o.UpFrom, Weight: o.Weight}
		all = all || o.Weight > c.OSDs[o.ID].Weight
	}
	for n := range next.Groups {
		g := &next.Groups[n]
		was, is := c.OSDs[g.Home], next.OSDs[g.Home]
		if was.UUID != is.UUID && is.UUID != destroyedUUID { // the id has gone to a new disk, or to none
			g.Home = noOSD
		}
		g.Answered = g.Answered && was.UUID == is.UUID && was.UpFrom == is.UpFrom
		moved := all || c.OSDs[g.Target] != next.OSDs[g.Target] || c.Overrides[n] != next.Overrides[n]
		// An answer that is newer than its chart's map may show a state that has come and gone between the two maps.
		passing := g.Asked > c.Epoch && (g.Moving || next.InChange != c.InChange)
		if moved || passing || !g.Answered && g.Asked != m.Epoch {
			unsure = append(unsure, n)
		}
	}
	return next, unsure
}

// resized returns the groups after a split or a merge. Each takes after the one that had its first hash.
func (c *chart) resized(n int) []group {
	if n == len(c.Groups) {
		return slices.Clone(c.Groups)
	}
	groups := make([]group, n)
	for i := range groups {
		groups[i] = group{Target: noOSD, Home: noOSD}
		if len(c.Groups) > 0 {
			groups[i] = c.Groups[groupOf(uint32(i), len(c.Groups))]
			groups[i].Marked = false // the marker may be in its sibling
		}
	}
	return groups
}

// place notes a monitor's answer.
func (g *group) place(m *mapping) {
	target := int32(noOSD)
	if len(m.Acting) > 0 {
		target = m.Acting[0]
	}
	g.Answered = g.Answered && target == g.Target
	g.Target, g.Asked, g.Moving = target, m.Epoch, !slices.Equal(m.Up, m.Acting)
}

func decodeChart(data []byte) (*chart, error) {
	const most = 1 << 24
	decoder, err := cbor.DecOptions{MaxArrayElements: most, MaxMapPairs: most, ExtraReturnErrors: cbor.ExtraDecErrorUnknownField}.DecMode()
	if err != nil {
		return nil, err
	}
	c := new(chart)
	if err := decoder.Unmarshal(data, c); err != nil {
		return nil, err
	}
	if len(c.Groups) == 0 {
		return nil, errors.New("a chart has no groups")
	}
	return c, nil
}
