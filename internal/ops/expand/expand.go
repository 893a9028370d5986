// Package expand brings new OSDs into use, without a stripe surviving fewer losses on the way.
//
// If Ceph moved a placement group to a new OSD, and then another, the stripes with a shard in both would have two on one disk. So Ceph
// is kept from moving anything. In each round this package reserves some groups, moves their shards one by one to disks that suit
// their stripes, and hands the empty groups over. All of its state is in the cluster map.
package expand

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/core/report"
	"nlda/internal/ops/health"
	"nlda/internal/store"
)

// Archive is what this package needs of an open archive.
type Archive = health.Archive

// Options changes how Archive.Expand works.
type Options struct {
	report.Watch
	health.Credentials
	// Rate limits the bytes read and written in a second, unless it is zero.
	Rate int64
	// Groups, unless it is zero, is the number of placement groups to split the shard pool into first.
	Groups int
}

// Summary counts what one call of Archive.Expand did.
type Summary struct {
	// Disks counts the disks that lacked placement groups, and Groups the groups that were handed to them.
	Disks, Groups int64
	// MovedShards and MovedBytes were copied. LeastBytes is what those disks lacked of their share of the stored bytes.
	MovedShards, MovedBytes, LeastBytes int64
}

// Prepare keeps Ceph from moving placement groups to the OSDs that are added from now on.
func Prepare(ctx context.Context, a Archive, as health.Credentials) error {
	admin, err := health.Admin(ctx, a, as)
	if err == nil {
		defer admin.Close()
		err = admin.Prepare(ctx)
	}
	return report.ExplainStop(ctx, err)
}

// maxFruitless is how many rounds in a row may hand over nothing.
const maxFruitless = 2

// expansion is one call of Run.
type expansion struct {
	archive Archive
	admin   store.ClusterAdmin
	tally   *report.Tally
	pace    pace.Pacer
	counts  counts
	summary Summary
	// failures says why groups could not be handed over. They are not chosen again.
	failures map[int]error
	// fruitless counts the rounds in a row that have handed over nothing.
	fruitless int
}

// Run gives each OSD that lacks placement groups its share of them and of the shards, and then repairs the stripes that are due.
// Calls that run at once share the work, and a later one goes on where one has stopped.
func Run(ctx context.Context, a Archive, opts Options) (Summary, error) {
	admin, err := health.Admin(ctx, a, opts.Credentials)
	if err != nil {
		return Summary{}, report.ExplainStop(ctx, err)
	}
	defer admin.Close()
	e := &expansion{archive: a, admin: admin, tally: report.NewTally(opts.Watch), pace: pace.Pacer{Rate: opts.Rate}, failures: map[int]error{}}
	err = e.handOverAll(ctx, opts.Groups)
	e.summary.MovedShards, e.summary.MovedBytes = e.counts.shards.Load(), e.counts.bytes.Load()
	if err != nil {
		return e.summary, report.ExplainStop(ctx, err)
	}
	// More hosts may allow a stripe to be spread more thinly. And if the OSDs were added unprepared, Ceph has moved groups.
	repair, err := health.Repair(ctx, a, health.RepairOptions{Watch: opts.Watch, Rate: opts.Rate})
	e.summary.MovedShards += repair.MovedShards + repair.RebuiltShards
	e.summary.MovedBytes += repair.BytesWritten
	return e.summary, err
}

func (e *expansion) handOverAll(ctx context.Context, groups int) error {
	layout, p, err := e.look(ctx)
	if err != nil {
		return err
	} else if has := len(layout.Groups); groups != 0 && (groups < has || groups&(groups-1) != 0) {
		return fault.Errorf(fault.Invalid, "the pool has %d placement groups, and can only be split into a power of two that is larger", has)
	}
	if len(p.receivers) == 0 && len(reservedIn(layout)) == 0 && groups == 0 {
		e.tally.Warn("", errors.New("no OSD lacks placement groups, so there are none to hand over"))
		if !layout.Expanding {
			return nil
		}
	}
	if err := e.admin.Prepare(ctx); err != nil {
		return err
	}
	e.tally.Meter().PublishTotal(2 * p.least)
	for {
		if layout, p, err = e.look(ctx); err != nil {
			return err
		}
		e.summary.Disks, e.summary.LeastBytes = max(e.summary.Disks, int64(len(p.receivers))), max(e.summary.LeastBytes, p.least)
		if len(reservedIn(layout)) > 0 {
			err = e.finishRound(ctx, layout, p)
		} else if groups != 0 {
			err = e.admin.Split(ctx, groups)
			groups = 0
		} else if round := p.nextRound(e.failures); len(round) > 0 {
			err = e.admin.Reserve(ctx, round)
		} else {
			return e.finish(ctx, p)
		}
		if err != nil {
			return err
		}
	}
}

// look frees the silent groups, and reads where the groups and the shards are. A group that stays silent is left where it is.
func (e *expansion) look(ctx context.Context) (store.Layout, *plan, error) {
	if _, _, err := e.admin.Repeer(ctx); err != nil {
		return store.Layout{}, nil, err
	}
	layout, err := e.archive.Cluster().Layout(ctx)
	if err != nil {
		return layout, nil, err
	}
	disks, err := health.KnownDisks(ctx, e.archive)
	return layout, newPlan(layout, disks), err
}

// finishRound empties the reserved groups, and hands over those that it could empty.
func (e *expansion) finishRound(ctx context.Context, layout store.Layout, p *plan) error {
	groups, failures, preferred := reservedIn(layout), map[int]error{}, map[store.DiskID]bool{}
	for _, d := range p.receivers {
		preferred[d.id] = true
	}
	var toEmpty []int
	for _, n := range groups {
		if g := layout.Groups[n]; !p.canReceive(g.ReservedFor) {
			failures[n] = fault.Errorf(fault.Unavailable, "%s is down, out or draining", g.ReservedFor)
		} else if g.Disk != g.ReservedFor {
			toEmpty = append(toEmpty, n)
		}
	}
	if err := e.archive.Change(ctx, false, func() error { return e.empty(ctx, toEmpty, preferred, failures) }); err != nil {
		return err
	}
	emptied := slices.DeleteFunc(groups, func(n int) bool { return failures[n] != nil })
	moved, err := e.admin.HandOver(ctx, layout, emptied)
	e.summary.Groups += int64(moved)
	if err == nil {
		err = e.admin.Unreserve(ctx, layout)
	}
	if err != nil {
		return err
	}
	e.fruitless++
	if len(emptied) > 0 {
		e.fruitless = 0
	}
	maps.Copy(e.failures, failures)
	for _, failure := range failures {
		if e.fruitless == maxFruitless {
			return fmt.Errorf("no placement group could be handed over: %w", failure)
		}
		e.tally.WarnOnce(fmt.Errorf("a placement group stays where it is: %w", failure))
	}
	return nil
}

// finish ends the expansion, once no round is left to plan, unless a disk has been left out.
func (e *expansion) finish(ctx context.Context, p *plan) error {
	for _, d := range p.receivers {
		switch {
		case !d.up:
			return fault.Errorf(fault.Unavailable, "%s lacks placement groups, but is down: start it or mark it out, and run this again", d.id)
		case len(e.failures) > 0:
			return fmt.Errorf("%s still lacks placement groups: %w", d.id, e.failures[slices.Min(slices.Collect(maps.Keys(e.failures)))])
		case d.count == 0:
			return fault.Errorf(fault.Invalid, "no OSD can spare a placement group for %s: split them with --pg-num", d.id)
		}
	}
	return e.admin.Finish(ctx)
}
