package daemon

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// crowd makes calls that take ten minutes unless they are ousted.
type crowd struct {
	*slots
	t                     *testing.T
	calls                 sync.WaitGroup
	running, most, ousted atomic.Int64
}

func withCrowd(t *testing.T, test func(*crowd)) {
	synctest.Test(t, func(t *testing.T) {
		c := &crowd{slots: newSlots(8), t: t}
		test(c)
		c.calls.Wait()
	})
}

func (c *crowd) call(class callClass, uid uint32) {
	c.calls.Go(func() {
		ctx, oust := context.WithCancelCause(context.Background())
		defer oust(nil)
		release, err := c.acquire(ctx, class, uid, oust)
		if err != nil {
			c.t.Error(err)
			return
		}
		defer release()
		if now := c.running.Add(1); now > c.most.Load() {
			c.most.Store(now)
		}
		defer c.running.Add(-1)
		select {
		case <-time.After(10 * time.Minute):
		case <-ctx.Done():
			if errors.Is(context.Cause(ctx), errOusted) {
				c.ousted.Add(1)
			}
		}
	})
	synctest.Wait()
}

// waitOf returns how long a call that ends at once has to wait for its slot.
func (c *crowd) waitOf(class callClass, uid uint32) time.Duration {
	began := time.Now()
	release, err := c.acquire(context.Background(), class, uid, func(error) { c.t.Error("a quick call was ousted") })
	if err != nil {
		c.t.Fatal(err)
	}
	release()
	return time.Since(began)
}

func TestSlowCallsMakeWayWithoutBeingStopped(t *testing.T) {
	withCrowd(t, func(c *crowd) {
		for uid := range uint32(16) {
			c.call(classLight, uid)
			c.call(classAdmin, uid)
		}
		if wait := c.waitOf(classLight, 99); wait > briefTime || c.ousted.Load() > 0 {
			c.t.Errorf("a quick call waited for %s, and %d were ousted", wait, c.ousted.Load())
		}
	})
}

func TestNoNumberOfSlowCallsLocksAnotherUserOut(t *testing.T) {
	withCrowd(t, func(c *crowd) {
		for uid := range uint32(32) {
			c.call(classLight, uid)
		}
		time.Sleep(time.Minute)
		if c.ousted.Load() > 0 {
			c.t.Error("a call was ousted though none was waiting")
		}
		if wait := c.waitOf(classLight, 999); wait > ousterGap || c.ousted.Load() != 1 {
			c.t.Errorf("a quick call waited for %s, and %d were ousted", wait, c.ousted.Load())
		}
		for uid := range uint32(100) {
			c.call(classLight, 100+uid)
		}
		if wait := c.waitOf(classAdmin, 0); wait > 0 {
			c.t.Errorf("an admin waited for %s", wait)
		}
		if wait := c.waitOf(classLight, 999); wait > 2*time.Minute || c.most.Load() > 32 {
			c.t.Errorf("behind 100 slow calls, a quick one waited for %s; %d ran at once", wait, c.most.Load())
		}
	})
}

func TestAUsersOwnQueueOustsNothing(t *testing.T) {
	withCrowd(t, func(c *crowd) {
		for range 40 {
			c.call(classLight, 1)
			c.call(classLight, 2)
		}
		time.Sleep(time.Minute)
		if wait := c.waitOf(classLight, 3); wait > 0 || c.ousted.Load() > 0 {
			c.t.Errorf("a third user waited for %s, and %d calls were ousted", wait, c.ousted.Load())
		}
	})
}

// Every shared mount is the same user, root.
func TestAMountsLookupsDoNotWaitForLongReads(t *testing.T) {
	withCrowd(t, func(c *crowd) {
		for range 50 {
			c.call(classFetch, 0)
		}
		if wait := c.waitOf(classLight, 0); wait > 0 {
			t.Errorf("a lookup has waited for %s", wait)
		}
	})
}
