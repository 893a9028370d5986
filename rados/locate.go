package rados

import (
	"bytes"
	"context"
	"slices"
	"time"

	"nlda/internal/base/parallel"
)

const (
	// monitorCalls is how many calls about groups a process has in flight.
	monitorCalls = 8
	// worthSharing is how long asking must take before it pays to leave it to one process.
	worthSharing = time.Second
	// A process waits for others for at most patience times as long as it would take to ask by itself, and claimSilence. That
	// leaves room for one that dies near its end and another that starts again.
	patience = 4
)

// locate finds out where the groups in unsure are, and enters that in next, the group map for the cluster map m.
//
// After a change to the CRUSH map that means all groups, and every process finds so at once. So one of them asks, and the others
// take its answers from the group map that it stores. If this process is that one, it must call release once it has stored its
// map, or has failed. release is never nil.
func (t *tracker) locate(ctx context.Context, next *groupMap, unsure []int, m *osdMap, pool poolInfo) (release func(), err error) {
	release = func() {}
	if !next.most(unsure) {
		return release, t.askAbout(ctx, next, unsure, pool)
	}
	// The first few answers show how long the rest would take.
	sample, began := min(len(unsure), max(monitorCalls, len(unsure)/2048)), time.Now()
	if err := t.askAbout(ctx, next, unsure[:sample], pool); err != nil {
		return release, err
	}
	unsure = unsure[sample:]
	if alone := time.Since(began) * time.Duration(len(unsure)) / time.Duration(sample); alone >= worthSharing {
		t.expires.Store(new(time.Now().Add(alone)))
		waiting, cancel := context.WithTimeout(ctx, patience*alone+claimSilence)
		defer cancel()
		unsure, release = t.awaitOthers(waiting, next, unsure, m, pool)
	}
	return release, t.askAbout(ctx, next, unsure, pool)
}

// most reports whether some groups are more than half of all.
func (c *groupMap) most(groups []int) bool { return 2*len(groups) > len(c.Groups) }

func (t *tracker) askAbout(ctx context.Context, next *groupMap, groups []int, pool poolInfo) error {
	t.asked += len(groups)
	return parallel.Try(len(groups), monitorCalls, func(i int) error {
		reply, err := t.mapGroup(ctx, pool.pgID(groups[i]))
		if err == nil {
			next.Groups[groups[i]].setMapping(reply)
		}
		return err
	})
}

// awaitOthers waits until the stored group map answers for most groups, or this process holds the claim. It returns the groups that
// are left to ask about. After an error, and when ctx ends, it just stops waiting, since a process can always ask by itself.
func (t *tracker) awaitOthers(ctx context.Context, next *groupMap, unsure []int, m *osdMap, pool poolInfo) (left []int, release func()) {
	claim := t.claimFor(next)
	var seen []byte
	var since time.Time
	for waited := false; ; waited = true {
		value, err := claim.read(ctx)
		if err != nil {
			return unsure, func() {}
		}
		if !bytes.Equal(value, seen) {
			seen, since = value, time.Now()
		}
		if value == nil || time.Since(since) > claimSilence {
			stored, _, err := t.load(ctx)
			if err == nil {
				unsure = next.takeAnswers(stored, unsure, m, pool)
			}
			if err != nil || !next.most(unsure) {
				return unsure, func() {}
			}
			if release, err := claim.take(ctx, value); err != nil {
				return unsure, func() {}
			} else if release != nil {
				if !waited {
					t.expires.Store(nil) // it has lost no time
				}
				return unsure, release
			}
		}
		select {
		case <-ctx.Done():
		case <-time.After(claimBeat / 4):
		}
	}
}

// takeAnswers copies the monitors' answers about the groups in unsure from another process's map, where they hold for the cluster
// map m. It returns the groups for which they do not. It takes nothing else: the other process may have lost the stored map, and
// with it the knowledge of where a group last answered, and that it once had a marker.
func (c *groupMap) takeAnswers(other *groupMap, unsure []int, m *osdMap, pool poolInfo) (left []int) {
	if other.Pool != c.Pool || other.Rules != c.Rules || len(other.Groups) != len(c.Groups) {
		return unsure
	}
	var doubtful []int
	if other.Epoch != c.Epoch {
		_, doubtful = other.advance(m, pool)
	}
	for _, n := range unsure {
		if _, doubted := slices.BinarySearch(doubtful, n); doubted {
			left = append(left, n)
		} else {
			g := other.Groups[n]
			c.Groups[n].setTarget(g.Target, g.Asked, g.Moving)
		}
	}
	return left
}
