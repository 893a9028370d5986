// Package steady runs goroutines so that a seed decides all that they do: their order, the time, each select, each walk of a map and
// each random number. It also gives each simulated host a clock of its own.
//
// Go's runtime has no such mode, so Build compiles a program against a copy of it with a few edits. In a program that was built as
// usual, Run just calls its function, in real time.
package steady

import "time"

// Host is a simulated host.
type Host struct {
	Boot string
	// Skew is how many nanoseconds its clock is ahead of the true time.
	Skew int64
}

// Sizes are the limits of the archive that a run may change.
type Sizes struct {
	// SplitRows is the size at which the catalog splits a directory's bucket.
	SplitRows int64
	// SmallArchive is the most stripes that a small archive has.
	SmallArchive int64
}

// editedRuntime is what the edited runtime offers.
type editedRuntime struct {
	run    func(seed uint64, sizes Sizes, f func())
	become func(host *Host, seed uint64)
	skip   func(time.Duration)
}

// edited is set by a file that Build adds to this package.
var edited *editedRuntime

// Active reports whether this program was made by Build.
func Active() bool { return edited != nil }

// Run calls f on a fake clock, which moves only when every goroutine waits, and returns when they have all ended. It panics if they
// never will.
func Run(seed uint64, sizes Sizes, f func()) {
	if edited == nil {
		f()
		return
	}
	edited.run(seed, sizes, f)
}

// Become puts the calling goroutine, and those that it starts from now on, on a host. They get their own random numbers from seed, so
// that these stay the same whatever other goroutines draw.
func Become(host *Host, seed uint64) {
	if edited != nil {
		edited.become(host, seed)
	}
}

// Skip puts all clocks forward, as if every process had been suspended for so long. It does nothing in real time.
func Skip(d time.Duration) {
	if edited != nil {
		edited.skip(d)
	}
}
