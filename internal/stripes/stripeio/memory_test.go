//go:build !race

package stripeio_test

import (
	"errors"
	"testing"

	"nlda/internal/base/dma"
	"nlda/internal/stripes/stripeio"
)

type driver struct {
	registered int
	refusal    error
}

func (d *driver) Register([]byte) error { d.registered++; return nil }

func (d *driver) Unregister([]byte) error { d.registered--; return d.refusal }

func TestMemoryIsRegisteredOnceAndUnregisteredBeforeItIsFreed(t *testing.T) {
	pool, d := stripeio.NewPool(mebibyte), new(driver)
	for range 3 {
		mem := get(t, pool, mebibyte)
		region, err := dma.Use(mem[1000:], d)
		if region == nil || d.registered != 1 {
			t.Fatalf("%v, with %d registrations", err, d.registered)
		}
		region.Done()
		pool.Put(mem)
	}
	if pool.Close(); d.registered != 0 {
		t.Errorf("%d registrations are left", d.registered)
	}
}

func TestMemoryThatADeviceMayStillReachIsNeverReused(t *testing.T) {
	pool, d := stripeio.NewPool(mebibyte), &driver{refusal: errors.New("it hangs")}
	defer pool.Close()
	first := get(t, pool, mebibyte)
	region, err := dma.Use(first, d)
	if err != nil {
		t.Fatal(err)
	}
	region.Done()
	if first[0] = 1; dma.Leave(d) == nil || first[0] != 1 {
		t.Error("the refusal is not reported, or the memory is taken from its user")
	}
	pool.Put(first)
	second := get(t, pool, mebibyte)
	defer pool.Put(second)
	second[0], first[0] = 2, 3 // as a late copy would
	if second[0] != 2 {
		t.Error("the memory is used again")
	}
}
