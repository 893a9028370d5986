package stripeio

import (
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// transfer sends stripes over a link, on a made-up clock. It returns the most that were in flight, the longest that one took, and the rate.
func transfer(t *testing.T, bytesPerSecond float64, latency time.Duration) (most int, longest time.Duration, rate float64) {
	const size, stripes = 144 << 20, 400
	pool := NewPool(4 << 30)
	// The pages are never touched, so one buffer can stand for all.
	one, err := allocate(sizeClass(size))
	if err != nil {
		t.Fatal(err)
	}
	defer free(one)
	for range 32 {
		pool.idle = append(pool.idle, one)
	}
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var sending sync.WaitGroup
		flow, began := pool.NewFlow(), time.Now()
		linkFree, inFlight := began, 0
		for range stripes {
			mem, err := flow.Get(t.Context(), size)
			if err != nil {
				t.Fatal(err)
			}
			mu.Lock()
			inFlight++
			linkFree = time.Now().Add(max(0, time.Until(linkFree)) + time.Duration(size/bytesPerSecond*1e9))
			takes := time.Until(linkFree) + latency
			most, longest = max(most, inFlight), max(longest, takes)
			mu.Unlock()
			sending.Go(func() {
				time.Sleep(takes)
				mu.Lock()
				inFlight--
				mu.Unlock()
				flow.Put(mem)
			})
		}
		sending.Wait()
		rate = size * stripes / time.Since(began).Seconds()
	})
	return most, longest, rate
}

func TestAFlowFillsAFastLinkAndDoesNotQueueOnASlowOne(t *testing.T) {
	if most, longest, rate := transfer(t, 12.5e9, 100*time.Millisecond); rate < 11e9 || longest > 400*time.Millisecond {
		t.Errorf("100 Gbit: %.1f GB/s, with %d stripes in flight for up to %v", rate/1e9, most, longest)
	}
	if most, _, rate := transfer(t, 125e6, 100*time.Millisecond); most > 3 || rate < 120e6 {
		t.Errorf("1 Gbit: %.0f MB/s, with %d stripes in flight", rate/1e6, most)
	}
}

func TestAFlowPassesItsMemoryOnBeforeItWaits(t *testing.T) {
	pool := NewPool(2 << 20)
	defer pool.Close()
	flow := pool.NewFlow()
	var held [][]byte
	calls, refusal := 0, error(nil)
	flow.BeforeWait = func() error {
		calls++
		flow.Put(held[0])
		held = held[1:]
		return refusal
	}
	for i, want := range []int{0, 0, 1, 2} {
		mem, err := flow.Get(t.Context(), 1<<20)
		if held = append(held, mem); err != nil || calls != want {
			t.Fatalf("request %d: %v, after %d calls", i, err, calls)
		}
	}
	refusal = errors.New("refused")
	if _, err := flow.Get(t.Context(), 1<<20); !errors.Is(err, refusal) || pool.Waiting() > 0 {
		t.Errorf("%v, with %d waiting", err, pool.Waiting())
	}
	flow.Put(held[0])
}
