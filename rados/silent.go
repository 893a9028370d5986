package rados

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/store"
)

// A group is silent if it does not answer although Ceph has its OSD as up. In a pool of size 1, Ceph leaves a group so for good, in
// the state "laggy", if an operation reaches it while its read lease has run out. That happens just after the group has moved, and
// after its OSD has stalled. Only peering again ends that state.

const (
	// A silent group is made to peer up to repeerTries times, and has repeerWait to answer after each.
	repeerTries = 3
	repeerWait  = 10 * time.Second
)

// silentKey is that of a row beside the group map. It lists the groups that were last found silent, so that running processes
// learn of them. It only makes those processes probe the groups themselves.
var silentKey = []byte("silent")

func decodeSilent(row []byte) (groups []int) {
	for word := range strings.FieldsSeq(string(row)) {
		if n, err := strconv.Atoi(word); err == nil && n >= 0 {
			groups = append(groups, n)
		}
	}
	return groups
}

// loadSilent gives up soon, since a catalog that hangs must not keep the tracker from following the cluster map.
func (t *tracker) loadSilent(ctx context.Context) []int {
	ctx, cancel := context.WithTimeout(ctx, laterProbeWait)
	defer cancel()
	values, err := table{t.client}.Get(ctx, groupMapPartition, silentKey)
	if err != nil {
		return nil
	}
	return decodeSilent(values[0])
}

// shareSilent may fail, since each process also finds silent groups by itself.
func (c *client) shareSilent(ctx context.Context, groups []int) {
	row := store.Row{Key: silentKey}
	for _, n := range groups {
		row.Value = fmt.Appendln(row.Value, n)
	}
	if was, err := (table{c}).Get(ctx, groupMapPartition, silentKey); err == nil && !slices.Equal(was[0], row.Value) {
		_, _ = table{c}.Apply(ctx, store.Batch{Partition: groupMapPartition, Set: []store.Row{row}})
	}
}

// doubt pings a group in the background, and reports it if it is silent.
func (w *watcher) doubt(group int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.doubted[group] {
		return
	}
	w.doubted[group] = true
	w.running.Go(func() {
		if groups := len(w.current.Load().Groups); group < groups && !w.answers(w.alive, w.pingOf(group, groups), firstProbeWait) {
			w.suspect(group)
		}
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.doubted, group)
	})
}

func (w *watcher) suspect(group int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.suspects = append(w.suspects, group)
}

// reportSuspects keeps this process from using the suspects until they answer a probe, and tells the other processes. It returns
// false if there are none.
func (w *watcher) reportSuspects() bool {
	w.mu.Lock()
	suspects := w.suspects
	w.suspects = nil
	w.mu.Unlock()
	if len(suspects) == 0 {
		return false
	}
	if now, err := w.refreshNow(w.alive, suspects...); err == nil {
		w.shareSilent(w.alive, now.silent())
	}
	return true
}

// doubting returns the group map in which some groups have not answered.
func (c *groupMap) doubting(groups []int) *groupMap {
	if len(groups) == 0 {
		return c
	}
	next := *c
	next.Groups = slices.Clone(c.Groups)
	for _, n := range groups {
		if n < len(next.Groups) {
			next.Groups[n].Answered = false
		}
	}
	return &next
}

// shouldAnswer reports whether Ceph has the OSDs that a group needs as up.
func (s *survey) shouldAnswer(g group) bool {
	homeIsUp, known := s.upInCeph[g.Home]
	return s.upInCeph[g.Target] && (homeIsUp || !known)
}

func (s *survey) findSilent() (groups []int) {
	for n, g := range s.Groups {
		if !g.Answered && s.shouldAnswer(g) {
			groups = append(groups, n)
		}
	}
	return groups
}

func (s *survey) Silent() (groups []store.SilentGroup) {
	for _, n := range s.silent() {
		groups = append(groups, store.SilentGroup{Group: s.from.pool.pgID(n), Disk: string(diskID(s.Groups[n].Target))})
	}
	return groups
}

func (s *shards) CheckGroups(ctx context.Context) error {
	now, err := s.timelySurvey(ctx)
	if err != nil {
		return err
	}
	var which []int
	for n, g := range now.Groups {
		if g.Answered && now.shouldAnswer(g) { // the tracker keeps probing the others
			which = append(which, n)
		}
	}
	limited, cancel := context.WithTimeout(ctx, s.timeout+firstProbeWait)
	defer cancel()
	answered := make([]bool, len(now.Groups))
	err = s.callGroups(limited, which, firstProbeWait, func(ctx context.Context, n int) error {
		_, err := s.shardPool.Size(ctx, s.pingOf(n, len(now.Groups)))
		if answered[n] = err == nil || errors.Is(err, syscall.ENOENT); answered[n] {
			return nil
		}
		return err
	})
	if limited.Err() != nil {
		return cmp.Or(ctx.Err(), fault.Errorf(fault.Unavailable, "too many placement groups of %s do not answer to tell which", s.ShardPool))
	} else if err != nil {
		return err
	}
	if suspects := slices.DeleteFunc(which, func(n int) bool { return answered[n] }); len(suspects)+len(now.silent()) > 0 {
		if now, err = s.refreshNow(ctx, suspects...); err != nil {
			return err
		}
	}
	s.shareSilent(ctx, now.silent())
	return nil
}

func (a *admin) Repeer(ctx context.Context) (silent, left []store.SilentGroup, err error) {
	now, err := a.shards.refreshNow(ctx)
	if err != nil {
		return nil, nil, err
	}
	silent = now.Silent()
	for try := 0; try < repeerTries && len(now.silent()) > 0; try++ {
		if err := a.order(ctx, now.from.repeerCommands(now.silent()...)...); err != nil {
			return silent, now.Silent(), err
		}
		for began := time.Now(); len(now.silent()) > 0 && time.Since(began) < repeerWait; {
			if err := pace.Sleep(ctx, pollEvery/4); err != nil {
				return silent, now.Silent(), err
			}
			if now, err = a.shards.refreshNow(ctx); err != nil {
				return silent, now.Silent(), err
			}
		}
	}
	a.shards.shareSilent(ctx, now.silent())
	return silent, now.Silent(), nil
}

// repeerCommands give each of some groups to another OSD for a moment. That OSD finds that it has nothing, and gives the group back.
//
// `ceph pg repeer` does nothing in a pool of size 1. `ceph osd down` works, but interrupts the OSD's other groups too, and an OSD
// that is marked down six times in ten minutes ends itself.
func (t topology) repeerCommands(groups ...int) (commands []command) {
	for _, n := range groups {
		if other := t.otherOSD(t.groupMap.Groups[n].Target); other != noOSD {
			commands = append(commands, command{Prefix: "osd pg-temp", PG: t.pool.pgID(n), ID: fmt.Appendf(nil, "[%d]", other)})
		}
	}
	return commands
}

// otherOSD returns a random OSD of the shard pool that is up and in, and is not the given one. It returns noOSD if there is none.
func (t topology) otherOSD(not int32) int32 {
	osds := t.osdMap.OSDs
	for i, first := 0, rand.IntN(max(len(osds), 1)); i < len(osds); i++ {
		if o := osds[(first+i)%len(osds)]; o.ID != not && o.Up != 0 && t.weightOf(o) > 0 {
			return o.ID
		}
	}
	return noOSD
}
