package plan

import "strings"

// Request asks a worker to run a plan. With Trace, it writes each step and each call to a store to its standard error.
type Request struct {
	Plan  Plan
	Trace bool
}

// Result is the outcome of a run.
type Result struct {
	// Failure is the first promise that was broken, or empty. It starts with a word for its kind, and a colon.
	Failure string
	// Digest is a hash of every call to the stores and its time. Two steady runs of one plan have the same.
	Digest uint64
	Calls  int
	// Counts says how often each op has succeeded, and each kind of fault has struck.
	Counts map[string]int
}

// Kind returns the kind of the failure.
func (r Result) Kind() string {
	kind, _, _ := strings.Cut(r.Failure, ":")
	return kind
}
