package rados

import (
	"context"
	"strconv"

	"nlda/internal/base/fault"
)

// fixedGroupsFlag makes Ceph refuse changes to a pool's pg_num and pgp_num.
const fixedGroupsFlag = "nopgchange"

// Split raises pg_num and leaves pgp_num, so that CRUSH has each new group on the OSD of the one that it is split from.
//
// A new group does not inherit a pin, and cannot be given one before it exists. So each step splits at most one pinned group, and
// pins its other half at once. That half is the most that is ever out of place.
func (a *admin) Split(ctx context.Context, groups int) error {
	for {
		now, err := a.shards.refreshNow(ctx)
		if err != nil {
			return err
		}
		pool := now.from.pool
		switch {
		case pool.Groups > groups:
			return fault.Errorf(fault.Invalid, "the pool %s has %d placement groups, and a merge would bring a stripe's shards together", a.ShardPool, pool.Groups)
		case pool.Groups == groups:
			return a.order(ctx, a.setPool(fixedGroupsFlag, "true"))
		}
		next, pinned := nextSplit(pool, now.from.pins(), groups)
		// A manager follows the targets, and without one only pg_num_actual has any effect.
		err = a.orderInTurn(ctx, a.setPool(fixedGroupsFlag, "false"), a.setPool("pg_num", strconv.Itoa(next)),
			a.setPool("pgp_num", strconv.Itoa(pool.Placed)), a.setPool("pg_num_actual", strconv.Itoa(next)))
		osds := map[int]int32{}
		for n := pool.Groups; err == nil && n < next; n++ {
			parent := groupOf(uint32(n), pool.Groups)
			if osd := now.Groups[parent].Home; now.upInCeph[osd] {
				osds[parent], osds[n] = osd, osd
			}
			if n == pinned {
				err = a.order(ctx, pin(pool.pgID(n), now.Groups[parent].Home))
			}
		}
		if err == nil {
			err = a.awaitGroups(ctx, osds)
		}
		if err != nil {
			return err
		}
	}
}

// nextSplit returns the number of groups after the next step, and the new group that comes from a pinned one, or -1.
//
// While pg_num and pgp_num are equal, Ceph raises both. Then the step is a single group, in case pgp_num is not set back in time.
func nextSplit(pool poolInfo, pins map[int]bool, groups int) (next, pinned int) {
	if pool.GroupsTarget == pool.PlacedTarget {
		groups = pool.Groups + 1
	}
	for next, pinned = pool.Groups, -1; next < groups; next++ {
		if pins[groupOf(uint32(next), pool.Groups)] {
			if pinned >= 0 {
				break
			}
			pinned = next
		}
	}
	return next, pinned
}
