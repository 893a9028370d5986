//go:build race

package stripeio

// The race detector watches only Go's heap.
func allocate(size int) ([]byte, error) { return make([]byte, size), nil }

func free([]byte) {}
