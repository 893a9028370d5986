package rados

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"nlda/internal/store"
)

// A process renews its claim each claimBeat. Others take it over once they have seen it stay the same for claimSilence.
const claimBeat, claimSilence = time.Second, 5 * time.Second

// claim is a row by which a process tells the others that it is asking the monitors about all groups. It only saves work. If it
// is lost, or two processes both believe that they hold it, both ask.
type claim struct {
	table table
	key   []byte
}

// claimFor returns the claim for the rules and weights of a group map. Each such state has its own, because the answers for one
// are of no use for another.
func (c *client) claimFor(m *groupMap) claim {
	state := fmt.Appendln(nil, m.Pool, m.Rules)
	for _, osd := range slices.Sorted(maps.Keys(m.OSDs)) {
		state = fmt.Appendln(state, osd, m.OSDs[osd].Weight)
	}
	sum := sha256.Sum256(state)
	return claim{table{c}, fmt.Appendf(nil, "asking.%x", sum[:8])}
}

// read returns the row's value, which is nil if no process holds the claim.
func (c claim) read(ctx context.Context) ([]byte, error) {
	values, err := c.table.Get(ctx, groupMapPartition, c.key)
	if err != nil {
		return nil, err
	}
	return values[0], nil
}

func (c claim) swap(ctx context.Context, old, value []byte) (swapped bool, err error) {
	applied, err := c.table.Apply(ctx, store.Batch{
		Partition: groupMapPartition, If: []store.Row{{Key: c.key, Value: old}}, Set: []store.Row{{Key: c.key, Value: value}},
	})
	return err == nil && applied[0], err
}

// take takes the claim if its row still has the value seen, and renews it until release is called. If another process was
// quicker, release is nil.
func (c claim) take(ctx context.Context, seen []byte) (release func(), err error) {
	held := []byte(rand.Text())
	if swapped, err := c.swap(ctx, seen, held); !swapped {
		return nil, err
	}
	// A process that is stopping should still give up its claim, but not wait long for that.
	holding, cancel := context.WithCancel(context.WithoutCancel(ctx))
	released := make(chan struct{})
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for {
			select {
			case <-released:
				_, _ = c.swap(holding, held, nil) // if this fails, the claim falls silent
				return
			case <-time.After(claimBeat):
			}
			next := []byte(rand.Text())
			if swapped, _ := c.swap(holding, held, next); swapped {
				held = next
			}
		}
	})
	return func() {
		defer cancel()
		defer time.AfterFunc(claimBeat, cancel).Stop()
		close(released)
		renewing.Wait()
	}, nil
}
