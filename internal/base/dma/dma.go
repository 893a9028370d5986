// Package dma keeps the list of the mappings that a device may read and write by itself. The owner of a mapping and a device's driver meet
// here, so that neither has to know the other, and so that no mapping is freed or reused while a device can still reach it.
package dma

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"
)

// Driver makes memory reachable for all devices of its kind.
type Driver interface {
	Register(mem []byte) error
	Unregister(mem []byte) error
}

// Region is one mapping outside Go's heap.
type Region struct {
	mem             []byte
	spoilt, exposed atomic.Bool

	mu     sync.Mutex // held while a device uses the region
	driver Driver     // that it is registered with, if any
}

var (
	mu      sync.Mutex
	regions []*Region
)

// Offer adds a mapping. Its owner must ask IsSpoilt before it reuses the memory, and Withdraw before it unmaps it.
func Offer(mem []byte) {
	mu.Lock()
	defer mu.Unlock()
	regions = append(regions, &Region{mem: mem})
}

func address(mem []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(mem))) }

func find(part []byte) *Region {
	mu.Lock()
	defer mu.Unlock()
	for _, r := range regions {
		if address(part)-address(r.mem) < uintptr(len(r.mem)) {
			return r
		}
	}
	return nil
}

// IsSpoilt reports whether a device that is out of control may still reach a mapping.
func IsSpoilt(mem []byte) bool {
	r := find(mem)
	return r != nil && r.spoilt.Load()
}

// IsExposed reports whether a device that is out of control may still write to the mapping that some bytes lie in.
func IsExposed(part []byte) bool {
	r := find(part)
	return r != nil && r.exposed.Load()
}

// Withdraw undoes Offer. If it reports false, the mapping is spoilt, and its addresses must never be used again.
func Withdraw(mem []byte) (mayUnmap bool) {
	r := find(mem)
	r.mu.Lock()
	_ = r.unregister() // a failure spoils it
	r.mu.Unlock()
	mu.Lock()
	defer mu.Unlock()
	regions = slices.DeleteFunc(regions, func(other *Region) bool { return other == r })
	return !r.spoilt.Load()
}

func (r *Region) unregister() (err error) {
	if r.driver != nil {
		if err = r.driver.Unregister(r.mem); err != nil {
			r.Spoil()
		}
	}
	r.driver = nil
	return err
}

// Use returns the region that some bytes lie in, for the caller alone until it calls Done. It registers the region with the driver, unless
// it is registered already. It returns nil if the bytes were never offered, or are spoilt.
func Use(part []byte, d Driver) (*Region, error) {
	r := find(part)
	if r == nil {
		return nil, nil
	}
	r.mu.Lock()
	var err error
	if r.driver == nil && !r.spoilt.Load() {
		if err = d.Register(r.mem); err == nil {
			r.driver = d
		} else { // a call that has hung may yet succeed
			r.Spoil()
		}
	}
	if r.spoilt.Load() {
		r.Done()
		return nil, err
	}
	return r, nil
}

// Done ends a Use.
func (r *Region) Done() { r.mu.Unlock() }

// Spoil records that a device may reach the region at any later time.
func (r *Region) Spoil() { r.spoilt.Store(true) }

// Expose is Spoil for a device that may also write to it.
func (r *Region) Expose() {
	r.Spoil()
	r.exposed.Store(true)
}

// Leave ends all of a driver's registrations. It waits for those that are in use.
func Leave(d Driver) (err error) {
	mu.Lock()
	all := slices.Clone(regions)
	mu.Unlock()
	for _, r := range all {
		r.mu.Lock()
		if r.driver == d {
			failure := r.unregister()
			err = cmp.Or(err, failure)
		}
		r.mu.Unlock()
	}
	return err
}
