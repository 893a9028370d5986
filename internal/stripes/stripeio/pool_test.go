package stripeio_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"nlda/internal/stripes/stripeio"
)

const mebibyte = 1 << 20

func get(t *testing.T, pool *stripeio.Pool, size int) []byte {
	t.Helper()
	mem, err := pool.Get(t.Context(), size)
	if err != nil || len(mem) != size {
		t.Fatalf("asked for %d bytes, and got %d: %v", size, len(mem), err)
	}
	return mem
}

// getLater makes a request that has to wait, and returns once it does. The channel has its error when it ends.
func getLater(ctx context.Context, t *testing.T, pool *stripeio.Pool, size int) <-chan error {
	t.Helper()
	ended := make(chan error, 1)
	go func() {
		mem, err := pool.Get(ctx, size)
		if err == nil {
			pool.Put(mem)
		}
		ended <- err
	}()
	for pool.Waiting() == 0 {
		select {
		case err := <-ended:
			t.Fatalf("a request for %d bytes did not wait: %v", size, err)
		case <-time.After(time.Millisecond):
		}
	}
	return ended
}

func TestAPoolKeepsToItsBudget(t *testing.T) {
	pool := stripeio.NewPool(2 * mebibyte)
	defer pool.Close()
	first, second := get(t, pool, mebibyte), get(t, pool, mebibyte)

	ctx, cancel := context.WithCancel(t.Context())
	cancelled := getLater(ctx, t, pool, 1)
	cancel()
	if err := <-cancelled; !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled request: %v", err)
	}

	oversized := getLater(t.Context(), t, pool, 3*mebibyte)
	pool.Put(first)
	if pool.Waiting() != 1 {
		t.Error("a request for more than the budget was served while memory was in use")
	}
	pool.Put(second)
	must(t, <-oversized)
}

func TestAPoolReusesMemory(t *testing.T) {
	pool := stripeio.NewPool(2 * mebibyte)
	defer pool.Close()
	mem := get(t, pool, mebibyte)
	mem[0] = 42
	pool.Put(mem)
	mem = get(t, pool, mebibyte-100)
	defer pool.Put(mem)
	if mem[0] != 42 {
		t.Error("a request of about the same size got new memory")
	}
}

func TestASharedPoolKeepsItsReserveForAnotherUser(t *testing.T) {
	pool := stripeio.NewSharedPool(3*mebibyte, mebibyte)
	defer pool.Close()
	greedy, other := pool.For(1), pool.For(2)
	held := get(t, greedy, 2*mebibyte)
	more := getLater(t.Context(), t, greedy, mebibyte)
	other.Put(get(t, other, mebibyte))
	greedy.Put(held)
	must(t, <-more)
}

func TestAbandonedMemoryStaysValidAndIsWrittenOffUpToOneBudget(t *testing.T) {
	pool := stripeio.NewPool(2 * mebibyte)
	defer pool.Close()
	first, second := pool.For(1), pool.For(1)
	stuck := get(t, first, 2*mebibyte)
	stuck[0] = 7
	waiting := getLater(t.Context(), t, pool, 2*mebibyte)
	first.Abandon()
	if err := <-waiting; err != nil {
		t.Fatal(err)
	}
	if _, err := first.Get(t.Context(), mebibyte); err == nil {
		t.Error("an abandoned view got more memory")
	}

	alsoStuck := get(t, second, 2*mebibyte)
	clear(alsoStuck)
	second.Abandon()
	waiting = getLater(t.Context(), t, pool, mebibyte)
	if stuck[0] != 7 {
		t.Error("abandoned memory was given to another user")
	}
	first.Put(stuck)
	if pool.Waiting() != 1 {
		t.Error("memory that was written off has been added to the budget again")
	}
	second.Put(alsoStuck)
	if err := <-waiting; err != nil {
		t.Fatal(err)
	}
}
