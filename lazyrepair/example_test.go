package lazyrepair_test

import (
	"fmt"

	"nlda/lazyrepair"
)

// By default a stripe is due for repair when three quarters of its parity is used up.
func ExamplePolicy() {
	fmt.Println("default, 24 parity shards:", lazyrepair.Policy{}.ThresholdFor(24))
	fmt.Println("default, 2 parity shards:", lazyrepair.Policy{}.ThresholdFor(2))

	// A threshold that is set applies to all stripes, but is never more than a stripe's parity.
	cautious := lazyrepair.Policy{Threshold: 6}
	fmt.Println("set to 6, 24 parity shards:", cautious.ThresholdFor(24))
	fmt.Println("set to 6, 2 parity shards:", cautious.ThresholdFor(2))
	// Output:
	// default, 24 parity shards: 18
	// default, 2 parity shards: 2
	// set to 6, 24 parity shards: 6
	// set to 6, 2 parity shards: 2
}
