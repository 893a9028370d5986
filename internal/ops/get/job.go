package get

import (
	"context"
	"iter"

	"nlda/internal/catalog"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/report"
	"nlda/internal/core/units"
)

// Job is the job that a get is a step of.
type Job interface {
	units.Queue
	// JobID returns the job's id.
	JobID() catalog.JobID
	// Token identifies this step's claim.
	Token() catalog.ID
	// Resumed reports whether the job had units before this step began.
	Resumed() bool
	// EachUnit visits the job's units in order, and skips any that cannot be read.
	EachUnit(ctx context.Context, visit func(index int64, u *jobstore.Unit) error) error
	// UnitTakenOver reports whether a unit was taken from a daemon that may only have been frozen, and so may still write.
	UnitTakenOver(index int64) bool
	// AllTakenOver reports whether every step has to be treated as taken over in that way.
	AllTakenOver() bool
	// Intend stores intents, which name the files that this step is about to put in place.
	Intend([]jobstore.Receipt) error
	// Intents yields the intents that all steps have stored.
	Intents(context.Context) iter.Seq2[*jobstore.Intents, error]
}

// Plan runs the first step of a job. It makes the directories, divides the files into units, and gives those to the job.
func Plan(ctx context.Context, a Archive, job Job, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, units.Planning, job, sources, dest, opts)
}

// Finish runs the last step of a job. It recalls whatever the units have not recalled, and counts their files in its summary too.
func Finish(ctx context.Context, a Archive, job Job, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, units.Finishing, job, sources, dest, opts)
}
