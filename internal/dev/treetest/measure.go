package treetest

import (
	"math"
	"syscall"
	"testing"
	"time"
)

// Near fails a test unless got differs from want by at most a share of it.
func Near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got/want-1) <= tolerance) {
		t.Errorf("%s is %.5g, want %.5g", what, got, want)
	}
}

// ProcessorTime returns how much this process has used.
func ProcessorTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it fails only for a wrong argument
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
