package treetest

import (
	"flag"
	"testing"
	"time"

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
	goleak.VerifyTestMain(awaitingRun{m})
}

type awaitingRun struct{ *testing.M }

func (m awaitingRun) Run() int {
	code := m.M.Run()
	if code == 0 {
		AwaitGoroutines()
	}
	return code
}

// AwaitGoroutines gives the goroutines that are ending time to do so. goleak waits less than a second, which is too little on a busy host.
func AwaitGoroutines() {
	for began := time.Now(); goleak.Find() != nil && time.Since(began) < time.Minute; {
		time.Sleep(10 * time.Millisecond)
	}
}
