package rados

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fxamacker/cbor/v2"

	"nlda/internal/base/fault"
	"nlda/internal/store"
)

const (
	groupMapPartition = "placement"
	// Probes wait for firstProbeWait if a group has just moved, and for laterProbeWait if it has failed to answer before.
	firstProbeWait, laterProbeWait = 5 * time.Second, 500 * time.Millisecond
	// Probes of a blocked group pile up on its OSD, so they grow rarer while the cluster map stays the same.
	maxProbeGap = time.Minute
)

var groupMapKey = []byte("chart")

// tracker keeps a group map in step with the cluster. It is not safe for concurrent use, but it never changes a map that it has
// handed out.
type tracker struct {
	*client
	topology

	probeGap  time.Duration
	nextProbe time.Time
	// suspects are groups that this process has found silent since they last answered a probe. The next update probes them.
	suspects []int
	// asked counts the monitor calls about single groups.
	asked int
	// mapGroup makes one such call.
	mapGroup func(ctx context.Context, pg string) (*mapping, error)
	// expires is set by an update that waits for another process. It is when the update would have had its answers by itself.
	expires atomic.Pointer[time.Time]
}

func newTracker(c *client) *tracker {
	return &tracker{client: c, mapGroup: func(ctx context.Context, pg string) (*mapping, error) {
		return ask[mapping](ctx, c, command{Prefix: "pg map", PG: pg})
	}}
}

// overdue reports whether the last group map has been kept for longer than it would have been without waiting for another
// process. It may be called during an update.
func (t *tracker) overdue() bool {
	expires := t.expires.Load()
	return expires != nil && time.Now().After(*expires)
}

// topology is all that is known of the cluster at one epoch.
type topology struct {
	osdMap    *osdMap
	pool      poolInfo
	positions map[int32]position
	groupMap  *groupMap
}

// weightOf returns an OSD's weight in the shard pool, leaving aside any weight set.
func (t topology) weightOf(o osdInfo) float64 {
	if at := t.positions[o.ID]; at.inRule && !o.lost() {
		return at.weight * o.Weight
	}
	return 0
}

// isUsable reports whether an OSD is up, and may have groups of the shard pool.
func (t topology) isUsable(osd int32) bool {
	return slices.ContainsFunc(t.osdMap.OSDs, func(o osdInfo) bool { return o.ID == osd && o.Up != 0 && t.weightOf(o) > 0 })
}

// update follows the cluster map, and reports whether anything has changed.
func (t *tracker) update(ctx context.Context) (changed bool, err error) {
	next, before := t.topology, t.groupMap
	var hearsay []int // the groups that another process has found silent
	if before != nil {
		now, err := ask[struct {
			Epoch uint32 `json:"epoch"`
		}](ctx, t.client, command{Prefix: "osd stat"})
		if err != nil || now.Epoch == t.osdMap.Epoch && time.Now().Before(t.nextProbe) {
			return false, err
		}
		if changed = now.Epoch != t.osdMap.Epoch; !changed {
			hearsay = t.loadSilent(ctx)
		}
	} else if before, hearsay, err = t.load(ctx); err != nil {
		return false, err
	}
	known := before.Groups
	before = before.doubting(t.suspects)
	changed = changed || t.groupMap == nil
	if changed {
		if err := t.fetchMaps(ctx, &next); err != nil {
			return false, err
		}
		t.probeGap = 0
	}
	asked := t.asked
	var unsure []int
	next.groupMap, unsure = before.advance(next.osdMap, next.pool)
	if before.Pool != "" && before.Pool != next.groupMap.Pool {
		return false, fault.Errorf(fault.Invalid, "%s is not the pool that has this archive's shards: it is %s, and they are in %s",
			t.ShardPool, next.groupMap.Pool, before.Pool)
	}
	release, err := t.locate(ctx, next.groupMap, unsure, next.osdMap, next.pool)
	defer release()
	if err != nil {
		return false, err
	}
	next.groupMap = next.groupMap.doubting(hearsay) // but not before, so that they have as long to answer as a group that has moved
	if err := t.probeUnsettled(ctx, before, next.groupMap, next.osdMap); err != nil {
		return false, err
	}
	t.topology, t.probeGap = next, min(2*t.probeGap+pollEvery/2, maxProbeGap)
	t.nextProbe, t.suspects = time.Now().Add(t.probeGap), nil
	if t.asked == asked && slices.Equal(next.groupMap.Groups, known) {
		return changed, nil
	}
	t.save(ctx)
	return true, nil
}

func (t *tracker) fetchMaps(ctx context.Context, into *topology) (err error) {
	if into.osdMap, err = ask[osdMap](ctx, t.client, command{Prefix: "osd dump"}); err != nil {
		return err
	}
	if into.pool, err = into.osdMap.pool(t.ShardPool); err != nil {
		return err
	}
	if t.osdMap == nil {
		err = t.checkHash(ctx, into.pool)
	} else if t.osdMap.CrushVersion == into.osdMap.CrushVersion && t.pool.Rule == into.pool.Rule {
		return nil
	}
	if err != nil {
		return err
	}
	crush, err := ask[crushMap](ctx, t.client, command{Prefix: "osd crush dump"})
	if err == nil {
		into.positions, err = crush.positions(into.pool.Rule, t.FailureDomain)
	}
	return err
}

// probeUnsettled probes the groups of next that have not answered where they are now.
func (t *tracker) probeUnsettled(ctx context.Context, before, next *groupMap, m *osdMap) error {
	up, lost := map[int32]bool{}, map[int32]bool{}
	for _, o := range m.OSDs {
		up[o.ID], lost[o.ID] = o.Up != 0, o.lost()
	}
	var unsettled []int
	wait := laterProbeWait
	for n, g := range next.Groups {
		if g.settled() || !up[g.Target] {
			continue
		}
		unsettled = append(unsettled, n)
		// A group whose home OSD is dead will most likely block, so no command should wait long for it.
		if fresh := len(before.Groups) != len(next.Groups) || before.Groups[n].Target != g.Target || before.Groups[n].Answered; fresh && (up[g.Home] || g.Home == noOSD) {
			wait = firstProbeWait
		}
	}
	return t.probeAll(ctx, next.Groups, unsettled, wait, lost)
}

// load returns the stored group map, and the groups that were last found silent. If the map is missing or damaged it returns an
// empty one, since the map can always be made again.
func (t *tracker) load(ctx context.Context) (stored *groupMap, silent []int, err error) {
	values, err := table{t.client}.Get(ctx, groupMapPartition, groupMapKey, silentKey)
	if err != nil {
		return nil, nil, err
	}
	if stored, err = decodeGroupMap(values[0]); err != nil {
		stored = new(groupMap)
	}
	return stored, decodeSilent(values[1]), nil
}

// save stores the group map. It may fail, or replace a newer map. Either only costs the next process some monitor calls.
func (t *tracker) save(ctx context.Context) {
	if value, err := cbor.Marshal(t.groupMap); err == nil {
		_, _ = table{t.client}.Apply(ctx, store.Batch{Partition: groupMapPartition, Set: []store.Row{{Key: groupMapKey, Value: value}}})
	}
}
