package rados

import (
	"fmt"
	"sync"

	"nlda/internal/host/vmlimit"
)

// librarySize is the address space that librados takes for its code, its threads and its own heap.
const librarySize = 128 << 20

var libraryRoom struct {
	sync.Once
	err error
}

// reserveForLibrary sets address space aside for librados, and for its copy of the writes in flight. The library ends the process if
// it finds none. It is never unloaded, so this is done once.
func reserveForLibrary(writeWindow int) error {
	libraryRoom.Do(func() {
		if err := vmlimit.Reserve(librarySize + writeWindow); err != nil {
			libraryRoom.err = fmt.Errorf("there is no room for Ceph's client library: %w", err)
		}
	})
	return libraryRoom.err
}
