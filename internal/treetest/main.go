package treetest

import (
	"flag"
	"testing"

	"go.uber.org/goleak"
)

// Main is a TestMain that gives property tests a fixed seed, unless -rapid.seed gives another, and fails the
// package if a goroutine is left running.
func Main(m *testing.M) {
	if seed := flag.Lookup("rapid.seed"); seed != nil {
		if err := seed.Value.Set("1"); err != nil {
			panic(err)
		}
	}
	goleak.VerifyTestMain(m)
}
