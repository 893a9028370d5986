package plan

import "regexp"

// Request asks a worker to run a plan. With Trace, it writes each step and each call to a store to its standard error.
type Request struct {
	Plan  Plan
	Trace bool
}

// Result is the outcome of a run.
type Result struct {
	// Failure is the first promise that was broken, or empty. It starts with a word for its kind, and a colon.
	Failure string
	// LastStep is the ID of the latest step that has begun.
	LastStep int
	// Digest is a hash of every call to the stores and its time. Two steady runs of one plan have the same.
	Digest uint64
	Calls  int
	// Counts says how often each op has succeeded, and each kind of fault has struck.
	Counts map[string]int
}

// details matches the parts of a failure that change when a plan is shrunk.
var details = regexp.MustCompile(`(?s)\n.*| \(step .*|\[.*]|\{.*}|/\S*|\S*\d\S*|private |s\b`)

// Signature returns the failure without its details. Two failures that have the same are probably of one bug.
func (r Result) Signature() string { return details.ReplaceAllString(r.Failure, "") }
