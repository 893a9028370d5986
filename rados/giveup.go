package rados

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/host/config"
	"nlda/internal/store"
)

const stuckAfter = 15 * time.Second

// GiveUp marks dead OSDs out and lost, and makes their placement groups anew on others, so that the pool stops blocking
// on them. It calls confirm before it changes anything. After a failure it can be called again.
func GiveUp(ctx context.Context, cfg *config.Config, disks []store.DiskID, confirm func() error) error {
	c, err := connect(ctx, cfg)
	if err != nil {
		return err
	}
	defer c.conn.Close()
	t := &tracker{client: c}
	if _, err := t.dead(ctx, disks); err != nil {
		return err
	}
	if err := confirm(); err != nil {
		return err
	}
	dead, err := t.dead(ctx, disks) // again, since the answer may have taken a while
	if err != nil {
		return err
	}
	before := t.chart
	for _, osd := range dead {
		for _, cmd := range []command{{Prefix: "osd out", IDs: []string{fmt.Sprint(osd)}}, {Prefix: "osd lost", ID: &osd, Sure: true}} {
			if _, err := c.send(ctx, cmd); errors.Is(err, fault.Denied) {
				return fmt.Errorf("%w: give --ceph-user a user with mon 'allow *'", err)
			} else if err != nil {
				return err
			}
		}
	}

	// A group is theirs if it last answered there or, with no such record, had no OSD until they were marked out.
	theirs := func(n int) bool {
		was, is := before.Groups[groupOf(uint32(n), len(before.Groups))], t.chart.Groups[n]
		return slices.Contains(dead, is.Home) || is.Home == noOSD && was.Target == noOSD && is.Target != noOSD
	}
	recreated := map[int]time.Time{}
	for began := time.Now(); ; {
		if err := t.force(ctx); err != nil {
			return err
		}
		waiting := 0
		for n, g := range t.chart.Groups {
			if g.Answered && !slices.Contains(dead, g.Home) || !theirs(n) {
				continue
			}
			// One that had moved away in time, unnoticed, answers from its new OSD. That must be given the chance.
			if waiting++; time.Since(recreated[n]) < stuckAfter || g.Target == noOSD || slices.Contains(dead, g.Target) || time.Since(began) < firstPatience {
				continue
			}
			if _, err := c.send(ctx, command{Prefix: "osd force-create-pg", PG: t.pool.pgID(n), Sure: true}); err != nil {
				return err
			}
			if !recreated[n].IsZero() { // Ceph can leave a new group stuck until its OSD peers again, which this makes it do
				if _, err := c.send(ctx, command{Prefix: "osd down", IDs: []string{fmt.Sprint(g.Target)}}); err != nil {
					return err
				}
			}
			recreated[n] = time.Now()
		}
		if waiting == 0 {
			return nil
		} else if time.Since(began) > c.timeout+firstPatience {
			return fault.Errorf(fault.Unavailable, "%d placement groups do not answer yet, perhaps because their new OSDs are down too", waiting)
		}
		select {
		case <-ctx.Done():
		case <-time.After(pollEvery / 4):
		}
	}
}

// force is update without regard to how lately the groups were probed.
func (t *tracker) force(ctx context.Context) error {
	t.nextProbe = time.Time{}
	_, err := t.update(ctx)
	return err
}

// dead returns the OSDs of some disks, and makes sure that none is up.
func (t *tracker) dead(ctx context.Context, disks []store.DiskID) (osds []int32, err error) {
	if err := t.force(ctx); err != nil {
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
