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
	JobID() catalog.JobID
	// Token tells this step's claim from all others.
	Token() catalog.ID
	// Resumed reports whether the job had units before this step began.
	Resumed() bool
	// EachUnit visits the job's units in order, and passes over any that cannot be read.
	EachUnit(ctx context.Context, visit func(index int64, u *jobstore.Unit) error) error
	// UnitTakenOver reports whether a unit was taken from a daemon that may only have been frozen, and so may still write.
	// AllTakenOver reports whether that has to be assumed of every step.
	UnitTakenOver(index int64) bool
	AllTakenOver() bool
	// Intend stores what this step is about to put in place, and Intents yields what all steps have stored so.
	Intend([]jobstore.Receipt) error
	Intents(context.Context) iter.Seq2[*jobstore.Intents, error]
}

// Plan is the first step of a job. It makes the directories, and gives the files to the job in units.
func Plan(ctx context.Context, a Archive, job Job, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, units.Planning, job, sources, dest, opts)
}

// Finish is the last step of a job. It recalls what the units have left, and counts their files as its own.
func Finish(ctx context.Context, a Archive, job Job, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, units.Finishing, job, sources, dest, opts)
}
