package rados

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/host/config"
	"nlda/internal/store"
)

// GiveUp marks dead OSDs out and lost, and recreates their placement groups, empty, on other OSDs, so that the pool stops
// blocking on them. It calls confirm before it changes anything. After a failure it can be called again.
//
// Deprecated: It depends on internal types. Use fta.Archive.LoseDisks.
func GiveUp(ctx context.Context, cfg *config.Config, disks []store.DiskID, confirm func() error) error {
	c, err := connect(ctx, cfg)
	if err != nil {
		return err
	}
	defer c.conn.Close()
	return c.GiveUp(ctx, disks, confirm)
}

func (c *client) GiveUp(ctx context.Context, disks []store.DiskID, confirm func() error) error {
	t := newTracker(c)
	if _, err := t.deadOSDs(ctx, disks); err != nil {
		return err
	}
	if err := confirm(); err != nil {
		return err
	}
	dead, err := t.deadOSDs(ctx, disks) // check again, since confirm may have taken a while
	if err != nil {
		return err
	}
	before := t.groupMap
	for _, osd := range dead {
		for _, cmd := range []command{{Prefix: "osd out", IDs: []string{fmt.Sprint(osd)}}, {Prefix: "osd lost", ID: fmt.Append(nil, osd), Sure: true}} {
			if err := c.order(ctx, cmd); err != nil {
				return err
			}
		}
	}
	return t.recreateGroups(ctx, dead, before)
}

// recreateGroups makes the groups of dead OSDs anew, and waits until each answers where it is to stay. before is the group map from
// when those OSDs were still in.
func (t *tracker) recreateGroups(ctx context.Context, dead []int32, before *groupMap) error {
	// A group belongs to the dead OSDs if it last answered on one of them. A group that has never answered belongs to them if it
	// had no OSD until they were marked out.
	onDeadOSD := func(n int, is group) bool {
		was := before.Groups[groupOf(uint32(n), len(before.Groups))]
		return slices.Contains(dead, is.Home) || is.Home == noOSD && was.Target == noOSD && is.Target != noOSD
	}
	ordered, orders := map[int]time.Time{}, map[int]int{} // when and how often each group was recreated or made to peer
	for began := time.Now(); ; {
		if err := t.updateNow(ctx); err != nil {
			return err
		}
		waiting := 0
		var commands []command
		for n, g := range t.groupMap.Groups {
			// A group that is made to peer may answer from another OSD for a moment. One that moves for longer is being copied.
			orphan, justOrdered := onDeadOSD(n, g), time.Since(ordered[n]) < repeerWait
			if !orphan && (orders[n] == 0 || g.Answered && (!g.Moving || !justOrdered)) {
				continue
			}
			waiting++
			switch {
			case time.Since(began) < firstProbeWait || justOrdered || slices.Contains(dead, g.Target):
				// A group may have moved to another OSD, unnoticed, before its old one died. Give it time to answer from there.
			case g.Target == noOSD:
				// CRUSH knows no OSD that an expansion has added. So it has none to offer once the older ones are gone.
				if spare := t.otherOSD(noOSD); spare != noOSD && orphan {
					commands = append(commands, pin(t.pool.pgID(n), spare))
				}
			case orphan && orders[n]%2 == 0:
				commands = append(commands, command{Prefix: "osd force-create-pg", PG: t.pool.pgID(n), Sure: true})
				ordered[n], orders[n] = time.Now(), orders[n]+1
			default: // it is probably silent
				commands = append(commands, t.repeerCommands(n)...)
				ordered[n], orders[n] = time.Now(), orders[n]+1
			}
		}
		if waiting == 0 {
			return nil
		} else if time.Since(began) > t.timeout+firstProbeWait+repeerTries*repeerWait {
			return fault.Errorf(fault.Unavailable, "%d placement groups do not answer yet, perhaps because their new OSDs are down too; "+
				"if only one OSD is left, run `ceph osd down` for it, and then this again", waiting)
		}
		if err := errors.Join(t.order(ctx, commands...), pace.Sleep(ctx, pollEvery/4)); err != nil {
			return err
		}
	}
}

// updateNow is update, but probes the groups even if they were probed recently.
func (t *tracker) updateNow(ctx context.Context) error {
	t.nextProbe = time.Time{}
	_, err := t.update(ctx)
	return err
}

// deadOSDs returns the OSDs of some disks. It fails if one of them is up, or is unknown to Ceph.
func (t *tracker) deadOSDs(ctx context.Context, disks []store.DiskID) (osds []int32, err error) {
	if err := t.updateNow(ctx); err != nil {
		return nil, err
	}
	for _, disk := range disks {
		i := slices.IndexFunc(t.osdMap.OSDs, func(o osdInfo) bool { return diskID(o.ID) == disk })
		if i < 0 {
			return nil, fault.Errorf(fault.Invalid, "Ceph has no %s any more: run `ceph osd force-create-pg` for the groups that `ceph health detail` has as inactive", disk)
		} else if t.osdMap.OSDs[i].Up != 0 {
			return nil, fault.Errorf(fault.Invalid, "%s is up: stop it first, or keep its shards with `fta admin disk drain`", disk)
		}
		osds = append(osds, t.osdMap.OSDs[i].ID)
	}
	return osds, nil
}
