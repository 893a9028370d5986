package rados

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/store"
	"nlda/rados/internal/librados"
)

// The state of an expansion is in the shard pool's metadata for the application "fta". That is a part of the cluster map, so
// every mover of every archive in the pool learns of it within a second. Ceph allows 64 keys, and 128 bytes in a value.
const (
	application = "fta"
	// expandingKey is there from the preparation of an expansion to its end.
	expandingKey = "expanding"
	// A key reservedPrefix+N has the groups that are reserved for osd.N: a random tag, and then their numbers in hex.
	reservedPrefix = "for.osd."
	// splittingKey has the step of a split that is under way.
	splittingKey = "splitting"
	// vacatedPrefix and a reservation's tag name an object in an archive's second namespace. It says that the archive needs none of
	// the shards that it still has in the object's group.
	vacatedPrefix = "vacated."
)

// reservation says that a group is to be handed to an OSD.
type reservation struct {
	osd int32
	tag string
}

func (p poolInfo) reservations() map[int]reservation {
	reserved := map[int]reservation{}
	for name, value := range p.Metadata[application] {
		digits, is := strings.CutPrefix(name, reservedPrefix)
		osd, err := strconv.ParseInt(digits, 10, 32)
		if !is || err != nil {
			continue
		}
		tag, groups, _ := strings.Cut(value, ",")
		for word := range strings.SplitSeq(groups, ",") {
			n, err := strconv.ParseUint(word, 16, 31)
			// Two processes that plan at once may reserve a group twice, and all must agree on which reservation holds.
			if other, twice := reserved[int(n)]; err == nil && int(n) < p.Groups && (!twice || int32(osd) < other.osd) {
				reserved[int(n)] = reservation{int32(osd), tag}
			}
		}
	}
	return reserved
}

// setMetadata returns the command that sets a key or, with no value, removes it.
func (c *client) setMetadata(name, value string) command {
	cmd := command{Prefix: "osd pool application set", Pool: c.ShardPool, App: application, Key: name, Value: value}
	if value == "" {
		cmd.Prefix = "osd pool application rm"
	}
	return cmd
}

func (s *shards) Layout(ctx context.Context) (store.Layout, error) {
	now, err := s.refreshNow(ctx)
	if err != nil {
		return store.Layout{}, err
	}
	l := store.Layout{
		Groups: make([]store.Group, len(now.Groups)), Weights: map[store.DiskID]float64{},
		Expanding: now.from.pool.Metadata[application][expandingKey] != "" || len(now.reserved) > 0,
	}
	pins := now.from.pins()
	for n, g := range now.Groups {
		l.Groups[n] = store.Group{Disk: now.byOSD[g.Home].ID, Pinned: pins[n], Steady: g.steady() && now.upInCeph[g.Home]}
		if r, is := now.reserved[n]; is {
			l.Groups[n].ReservedFor, l.Groups[n].Reservation = diskID(r.osd), r.tag
		}
	}
	for _, o := range now.from.osdMap.OSDs {
		if weight := now.from.weightOf(o); weight > 0 {
			l.Weights[diskID(o.ID)] = weight
		}
	}
	return l, nil
}

// pins returns the groups that are kept from the OSD that CRUSH has for them.
func (t topology) pins() map[int]bool {
	pinned := map[int]bool{}
	for _, o := range slices.Concat(t.osdMap.Upmap, t.osdMap.UpmapItems) {
		if n, ours := t.pool.group(o.PG); ours {
			pinned[n] = true
		}
	}
	return pinned
}

func (s *shards) ListGroup(ctx context.Context, group int) iter.Seq2[store.ShardInfo, error] {
	return func(yield func(store.ShardInfo, error) bool) {
		now, err := s.survey(ctx)
		if err == nil {
			err = s.listGroup(ctx, now, s.shardPool, group, func(page []librados.Object) error {
				for _, o := range page {
					if info, is := now.shardOf(o, group); is && !yield(info, nil) {
						return errListingStopped
					}
				}
				return nil
			})
		}
		if err != nil && !errors.Is(err, errListingStopped) {
			yield(store.ShardInfo{}, err)
		}
	}
}

func (s *shards) Vacate(ctx context.Context, group int) (map[string]int, error) {
	now, err := s.survey(ctx)
	if err != nil || !now.leaving(group) {
		return nil, err
	}
	k := s.markerKeys.of(group, len(now.Groups))
	sign, left := librados.Object{Name: vacatedPrefix + now.reserved[group].tag, Locator: k.String()}, map[string]int{}
	var vacated []string
	err = s.listGroup(ctx, now, s.wholePool, group, func(page []librados.Object) error {
		for _, o := range page {
			if _, is := now.shardOf(o, group); is {
				left[o.Namespace]++
			} else if o.Name == sign.Name {
				vacated = append(vacated, strings.TrimSuffix(o.Namespace, markerSuffix))
			}
		}
		return nil
	})
	if err == nil && left[s.Namespace] > 0 {
		err = s.guard(ctx, s.shardKeys.of(group, len(now.Groups)), func(ctx context.Context) error { return s.markerPool.Create(ctx, sign, []byte{'\n'}) })
	}
	if err != nil && !errors.Is(err, syscall.EEXIST) {
		return nil, err
	}
	for _, namespace := range append(vacated, s.Namespace) {
		delete(left, namespace)
	}
	return left, nil
}

// Prepare gives the shard pool a weight set: its own copy of the CRUSH weights, in which an OSD that is added later has the weight
// zero. The groups cannot simply be pinned where they are, since Ceph drops a pin that agrees with CRUSH.
func (a *admin) Prepare(ctx context.Context) error {
	now, err := a.shards.refreshNow(ctx)
	if err != nil {
		return err
	}
	crush, err := ask[crushMap](ctx, a.shards.client, command{Prefix: "osd crush dump"})
	if err != nil {
		return err
	}
	pool := now.from.pool
	if crush.WeightSets["-1"] != nil {
		return fault.Errorf(fault.Invalid, "the cluster has the weight set of the balancer's mode crush-compat, which rules out one for %s alone: "+
			"run `ceph balancer mode upmap`, `ceph osd crush weight-set rm-compat`, which moves data, and `fta admin repair`", a.ShardPool)
	}
	var commands []command
	if now.from.osdMap.OldestClient < "luminous" { // Ceph's releases are named in alphabetical order
		commands = append(commands, command{Prefix: "osd set-require-min-compat-client", Version: "luminous"})
	}
	if pool.Metadata[application] == nil {
		commands = append(commands, command{Prefix: "osd pool application enable", Pool: a.ShardPool, App: application, Sure: true})
	}
	commands = append(commands, command{Prefix: "config set", Who: []byte(`"mon"`), Name: "osd_crush_update_weight_set", Value: "false"})
	if crush.WeightSets[strconv.Itoa(pool.ID)] == nil {
		commands = append(commands, command{Prefix: "osd crush weight-set create", Pool: a.ShardPool, Mode: "flat"})
	}
	if err := a.orderInTurn(ctx, append(commands, a.markExpanding())...); err != nil {
		return err
	}
	if step, cutShort := pool.splitStep(); cutShort {
		if err := a.takeStep(ctx, now, step); err != nil {
			return err
		}
	}
	return a.order(ctx, a.setPool(fixedGroupsFlag, "true"))
}

// markExpanding returns a command that always changes the cluster map.
func (a *admin) markExpanding() command {
	return a.setMetadata(expandingKey, time.Now().UTC().Format(time.RFC3339Nano))
}

func (a *admin) Finish(ctx context.Context) error {
	return a.order(ctx, a.setMetadata(expandingKey, ""))
}

func (a *admin) Reserve(ctx context.Context, groups map[store.DiskID][]int) error {
	var commands []command
	tag := rand.Text()[:8]
	for disk, numbers := range groups {
		value := tag
		for _, n := range numbers {
			value += fmt.Sprintf(",%x", n)
		}
		commands = append(commands, a.setMetadata(reservedKey(disk), value))
	}
	if err := a.order(ctx, commands...); err != nil {
		return err
	}
	return pace.Sleep(ctx, 2*pollEvery) // by then the movers have seen it
}

func reservedKey(disk store.DiskID) string {
	return reservedPrefix + strings.TrimPrefix(string(disk), "osd.")
}

func (a *admin) Unreserve(ctx context.Context, seen store.Layout) error {
	now, err := a.shards.refreshNow(ctx)
	if err != nil {
		return err
	}
	commands := map[store.DiskID]command{}
	for n, g := range seen.Groups {
		if now.stillReserved(n, seen) {
			commands[g.ReservedFor] = a.setMetadata(reservedKey(g.ReservedFor), "")
		}
	}
	return a.order(ctx, slices.Collect(maps.Values(commands))...)
}

// HandOver also sets noout on the new OSDs, if they lack it. Ceph would otherwise drop their pins during a long reboot, and then
// move their groups away.
func (a *admin) HandOver(ctx context.Context, seen store.Layout, groups []int) (int, error) {
	crush, err := ask[crushMap](ctx, a.shards.client, command{Prefix: "osd crush dump"})
	if err != nil {
		return 0, err
	}
	now, err := a.shards.refreshNow(ctx)
	if err != nil {
		return 0, err
	}
	var flags, pins []command
	keptIn, osds := crush.keptIn(now.from.osdMap), map[int]int32{}
	for _, n := range groups {
		if !now.stillReserved(n, seen) { // so it may have new shards
			continue
		}
		osd := now.reserved[n].osd
		if !now.upInCeph[osd] {
			return 0, fault.Errorf(fault.Unavailable, "%s has gone down", diskID(osd))
		} else if !keptIn[osd] {
			keptIn[osd], flags = true, append(flags, command{Prefix: "osd set-group", Flags: "noout", Who: fmt.Appendf(nil, "[%q]", diskID(osd))})
		}
		osds[n] = osd
		if now.leaving(n) {
			pins = append(pins, pin(now.from.pool.pgID(n), osd))
		}
	}
	if err := a.order(ctx, slices.Concat(flags, pins)...); err != nil || len(osds) == 0 {
		return 0, err
	}
	return len(pins), a.awaitGroups(ctx, osds)
}
