package rados

import (
	"context"
	"fmt"
	"strconv"

	"nlda/internal/base/fault"
)

// fixedGroupsFlag makes Ceph refuse changes to a pool's pg_num and pgp_num.
const fixedGroupsFlag = "nopgchange"

// splitStep is one rise of pg_num. pgp_num stays, so that CRUSH has each new group on the OSD of the one that it is split from.
//
// A new group does not inherit a pin, and cannot be given one before it exists. So a step splits at most one pinned group, and pins
// its other half at once. That half is the most that is ever out of place.
type splitStep struct {
	groups, placed int
	// half is the new group that comes from one pinned to osd. osd is noOSD if there is none.
	half int
	osd  int32
}

const splitStepText = "%d,%d,%d,%d"

// splitStep returns the step that has begun and not ended, if any.
func (p poolInfo) splitStep() (s splitStep, found bool) {
	_, err := fmt.Sscanf(p.Metadata[application][splittingKey], splitStepText, &s.groups, &s.placed, &s.half, &s.osd)
	return s, err == nil
}

func (a *admin) Split(ctx context.Context, groups int) error {
	var failure error
	for before := 0; ; {
		now, err := a.shards.refreshNow(ctx)
		if err != nil {
			return err
		}
		pool := now.from.pool
		step, begun := pool.splitStep()
		switch {
		case failure != nil && pool.Groups == before: // otherwise another process may have got in the way, by splitting too
			return failure
		case begun:
		case pool.Groups > groups:
			return fault.Errorf(fault.Invalid, "the pool %s has %d placement groups, and a merge would bring a stripe's shards together", a.ShardPool, pool.Groups)
		case pool.Groups == groups:
			return a.order(ctx, a.setPool(fixedGroupsFlag, "true"))
		default:
			if step, err = now.nextStep(groups); err != nil {
				return err
			}
			if err := a.order(ctx, a.setMetadata(splittingKey, fmt.Sprintf(splitStepText, step.groups, step.placed, step.half, step.osd))); err != nil {
				return err
			}
		}
		before, failure = pool.Groups, a.takeStep(ctx, now, step)
	}
}

// nextStep returns a step towards a number of groups.
func (s *survey) nextStep(groups int) (splitStep, error) {
	pool, pins := s.from.pool, s.from.pins()
	// While pg_num and pgp_num are equal, Ceph raises both. Then the step is a single group, in case pgp_num is not set back in time.
	if pool.GroupsTarget == pool.PlacedTarget {
		groups = pool.Groups + 1
	}
	step := splitStep{groups: pool.Groups, placed: pool.Placed, osd: noOSD}
	for ; step.groups < groups; step.groups++ {
		n := groupOf(uint32(step.groups), pool.Groups)
		switch g := s.Groups[n]; {
		case !g.steady() || !s.upInCeph[g.Home]:
			return step, fault.Errorf(fault.Unavailable, "the placement group %s cannot be split while it is moving or out of reach: bring %s back, "+
				"or declare it lost", pool.pgID(n), diskID(g.Home))
		case pins[n] && step.osd != noOSD:
			return step, nil
		case pins[n]:
			step.half, step.osd = step.groups, g.Home
		}
	}
	return step, nil
}

// takeStep does what is left of a step.
func (a *admin) takeStep(ctx context.Context, before *survey, step splitStep) error {
	now, err := a.shards.refreshNow(ctx)
	if err != nil {
		return err
	}
	var commands []command
	if now.from.pool.Groups < step.groups { // a manager follows the targets, and without one only pg_num_actual has any effect
		commands = append(commands, a.setPool(fixedGroupsFlag, "false"), a.setPool("pg_num", strconv.Itoa(step.groups)),
			a.setPool("pgp_num", strconv.Itoa(step.placed)), a.setPool("pg_num_actual", strconv.Itoa(step.groups)))
	}
	osds := map[int]int32{}
	for n := len(before.Groups); n < step.groups; n++ {
		parent := groupOf(uint32(n), len(before.Groups))
		osds[parent], osds[n] = before.Groups[parent].Home, before.Groups[parent].Home
	}
	if now.from.isUsable(step.osd) {
		commands, osds[step.half] = append(commands, pin(now.from.pool.pgID(step.half), step.osd)), step.osd
	}
	if err := a.orderInTurn(ctx, commands...); err != nil {
		return err
	}
	if err := a.awaitGroups(ctx, osds); err != nil {
		return err
	}
	if now, err = a.shards.refreshNow(ctx); err != nil {
		return err
	} else if stored, _ := now.from.pool.splitStep(); stored != step { // another process has gone on
		return nil
	}
	return a.order(ctx, a.setMetadata(splittingKey, ""))
}
