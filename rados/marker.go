package rados

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"nlda/internal/store"
	"nlda/rados/internal/librados"
)

// Each placement group has a small marker object, which holds the group's generation. Reading it shows that the group
// answers. Finding it gone shows that the group was made anew, and that every shard written to it before is lost.
const markerText = "nlda-pg 1 %d\n"

func parseMarker(text []byte) (generation uint32, ok bool) {
	_, err := fmt.Sscanf(string(text), markerText, &generation)
	return generation, err == nil && string(text) == fmt.Sprintf(markerText, generation)
}

// probe reads a group's marker, or writes it if there is none, and returns the updated group. A group whose home is lost is
// new if it has no marker, even if it may have had none since a split.
func (c *client) probe(ctx context.Context, g group, k key, homeIsLost bool) (group, error) {
	marker, text := librados.Object{Name: k.String()}, make([]byte, 64)
	n, err := c.markerPool.Read(ctx, marker, 0, text)
	switch {
	case err == nil:
		if generation, ok := parseMarker(text[:n]); ok {
			g.Generation = generation
		}
	case errors.Is(err, syscall.ENOENT):
		after := g
		if g.Marked || homeIsLost {
			after.Generation++
		}
		err = c.markerPool.Create(ctx, marker, fmt.Appendf(nil, markerText, after.Generation))
		if errors.Is(err, syscall.EEXIST) {
			return c.probe(ctx, g, k, homeIsLost)
		}
		g = after
	default:
		return g, err
	}
	// The group can still be read if its marker cannot be written, because this user may not or the pool is full.
	g.Home, g.Answered, g.Marked = g.Target, true, err == nil
	return g, nil
}

// probeAll probes the groups whose numbers are in which.
func (c *client) probeAll(ctx context.Context, groups []group, which []int, wait time.Duration, lost map[int32]bool) error {
	return c.callGroups(ctx, which, wait, func(ctx context.Context, n int) (err error) {
		groups[n], err = c.probe(ctx, groups[n], c.markerKeys.of(n, len(groups)), lost[groups[n].Home])
		return err
	})
}

// callGroups makes a call for each of some groups. It cancels the calls that block once none has answered for the time wait. It
// fails only if this client may not use the pool.
func (c *client) callGroups(ctx context.Context, which []int, wait time.Duration, call func(ctx context.Context, group int) error) error {
	if len(which) == 0 {
		return nil
	}
	calling, giveUp := context.WithCancel(ctx)
	defer giveUp()
	quiet := time.AfterFunc(wait, giveUp)
	defer quiet.Stop()

	var wg sync.WaitGroup
	var once sync.Once
	var failure error
	window := newWindow(8*smallOps, wait/4)
	for _, n := range which {
		leave, err := window.enter(calling, 1)
		if err != nil {
			break
		}
		quiet.Reset(wait)
		wg.Go(func() {
			defer leave()
			err := c.within(calling, c.ShardTimeout.Duration, "the Ceph pool "+c.ShardPool, func(ctx context.Context) error { return call(ctx, n) })
			if err == nil {
				quiet.Reset(wait)
			} else if errors.Is(err, syscall.EPERM) || errors.Is(err, errBlocklisted) {
				once.Do(func() { failure = err })
			}
		})
	}
	wg.Wait()
	return errors.Join(failure, ctx.Err())
}

// slotOf returns a shard's slot. The low 32 bits are its key, and the high 32 are the generation of its group when it was
// written.
func slotOf(k key, generation uint32) uint64 { return uint64(generation)<<32 | uint64(k) }

func splitSlot(at store.Location) (k key, generation uint32) {
	return key(at.Slot), uint32(at.Slot >> 32)
}
