package fta

import (
	"context"

	"nlda/internal/ops/jobs"
)

// Transfer is a put or a get, to be made as a job. See [jobs.Transfer].
type Transfer = jobs.Transfer

// SubmitOptions changes how a job runs. See [jobs.SubmitOptions].
type SubmitOptions = jobs.SubmitOptions

// Job is a put or a get that is kept in the catalog, and that daemons share. See [jobs.Job].
type Job = jobs.Job

// JobState says where a job stands. Later releases may add values.
type JobState = jobs.State

// WaitOptions changes how a job is waited for. See [jobs.WaitOptions].
type WaitOptions = jobs.WaitOptions

// The values of JobState. The last three are final.
const (
	JobQueued     = jobs.Queued
	JobRunning    = jobs.Running
	JobPaused     = jobs.Paused // it waits for a WaitJob that holds it
	JobCancelling = jobs.Cancelling
	JobDone       = jobs.Done
	JobFailed     = jobs.Failed
	JobCancelled  = jobs.Cancelled
)

// Submit enters a job in the catalog. Past the limits on open jobs, or with no daemon running, it returns ErrUnavailable.
func (a *Archive) Submit(ctx context.Context, t Transfer, opts SubmitOptions) (Job, error) {
	return jobs.Submit(ctx, a.handle.Load(), a.origin, t, opts)
}

// Job describes one job.
func (a *Archive) Job(ctx context.Context, id string) (Job, error) {
	return jobs.Describe(ctx, a.handle.Load(), id)
}

// Jobs calls visit for the caller's jobs or, to an admin, for all: first those that have ended, then the others, each oldest first.
// A job that ends meanwhile may be left out.
func (a *Archive) Jobs(ctx context.Context, visit func(Job) error) error {
	return jobs.List(ctx, a.handle.Load(), visit)
}

// CancelJob asks the daemons to stop a job. What it has stored or recalled stays. One that has ended is left as it is.
func (a *Archive) CancelJob(ctx context.Context, id string) error {
	return jobs.Cancel(ctx, a.handle.Load(), id)
}

// WaitJob returns a job once it has ended. Whether it went well is in Job.Err.
func (a *Archive) WaitJob(ctx context.Context, id string, opts WaitOptions) (Job, error) {
	return jobs.Wait(ctx, a.handle.Load(), id, opts)
}
