// Package jobs keeps puts and gets in the catalog as jobs, and has daemons share their steps.
package jobs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/catalog"
	"nlda/internal/catalog/daemonstore"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
)

// jobPoll is how often the catalog is asked about jobs.
const jobPoll = 200 * time.Millisecond

// State says where a job stands. Later releases may add states.
type State string

// The states of a job. The last three are final.
const (
	Queued     State = "queued"
	Running    State = "running"
	Paused     State = "paused" // the job is waiting for a WaitJob call to hold it
	Cancelling State = "cancelling"
	Done       State = "done"
	Failed     State = "failed"
	Cancelled  State = "cancelled"
)

// Job describes a put or a get that is kept in the catalog, so that daemons can share it.
type Job struct {
	ID      string
	Key     string // the SubmitOptions.Key that the job was submitted with
	Command string // "put" or "get"
	State   State
	UID     uint32
	// Source is the first of the job's sources, and Sources is their number.
	Source  string
	Sources int64
	Dest    string

	Submitted, Started, Ended time.Time
	// Nodes names the daemons that may work on the job, or is empty if all may. Movers names the daemons that have worked on it,
	// and Working those that are working on it now.
	Nodes, Movers, Working []string
	Units, UnitsDone       int64
	Progress               report.Progress

	// Once the job has ended, Summary and Err are what Archive.Put or Archive.Get would have returned.
	Summary report.Summary
	Err     error
}

var errCancelled = errors.New("the job was cancelled")

func timeOf(millis int64) time.Time {
	if millis == 0 {
		return time.Time{}
	}
	return time.UnixMilli(millis)
}

func describeJob(j *jobstore.Job, daemons map[catalog.ID]*daemonstore.Heartbeat) Job {
	job := Job{
		ID: j.ID.String(), Key: j.Key, Command: "put", State: Running, UID: j.UID, Source: j.Source, Sources: j.Sources, Dest: j.Dest,
		Submitted: timeOf(j.Submitted), Started: timeOf(j.Started), Ended: timeOf(j.Ended), Nodes: j.Nodes, Movers: j.Movers,
		Units: j.Units, UnitsDone: j.Next - int64(len(j.Again)),
		Progress: report.Progress{Files: j.Counts.Files, Bytes: j.Counts.Bytes, TotalBytes: -1},
	}
	if j.Get {
		job.Command = "get"
	}
	for _, c := range j.Claims {
		if c.Unit != jobstore.Lead {
			job.UnitsDone--
		}
		if m := daemons[c.Mover]; m != nil {
			job.Working = append(job.Working, m.Name)
			if i := slices.IndexFunc(m.Steps, func(s daemonstore.StepProgress) bool { return s.Token == c.Token }); i >= 0 {
				job.Progress.Files, job.Progress.Bytes = job.Progress.Files+m.Steps[i].Files, job.Progress.Bytes+m.Steps[i].Bytes
			}
		}
	}
	slices.Sort(job.Working)
	job.Working = slices.Compact(job.Working)
	if j.Planned && j.Total > 0 {
		job.Progress.TotalBytes = max(j.Total, job.Progress.Bytes)
	}
	switch {
	case j.Ended != 0:
		job.State, job.Summary, job.Err = Failed, report.Summary(j.Counts), j.ErrKind.Err(j.Err)
		if job.Err == nil {
			job.State, job.Progress.TotalBytes = Done, job.Progress.Bytes
		} else if j.Cancelled {
			job.State = Cancelled
		}
	case j.Cancelled:
		job.State = Cancelling
	case len(job.Working) > 0:
	case j.Paused():
		job.State = Paused
	default:
		job.State = Queued
	}
	return job
}

// findJob returns the job with an id, if it is the caller's or the caller is an admin.
func findJob(ctx context.Context, a *handle.Handle, id string) (*jobstore.Job, error) {
	parsed, ok := catalog.ParseJobID(strings.ToLower(id))
	if !ok {
		return nil, fault.Errorf(fault.Invalid, "%q is not the id of a job, which has 16 hex digits: `fta job list` shows them", id)
	}
	j, err := a.Catalog().Jobs().Get(ctx, parsed)
	if err != nil {
		return nil, fmt.Errorf("job %s: %w", id, report.ExplainStop(ctx, err))
	} else if !a.User().MayReachJobsOf(j.UID) {
		return nil, fault.Errorf(fault.Denied, "job %s is another user's: permission denied", id)
	}
	return j, nil
}

// Describe returns the current state of one job.
func Describe(ctx context.Context, a *handle.Handle, id string) (Job, error) {
	j, err := findJob(ctx, a, id)
	if err != nil {
		return Job{}, err
	}
	daemons, err := a.Catalog().Daemons().Alive(ctx)
	return describeJob(j, daemons), report.ExplainStop(ctx, err)
}

// List calls visit for each of the caller's jobs, or for every job if the caller is an admin. The jobs that have ended come first,
// and each group is in order of age, oldest first. A job that ends during the call may be left out.
func List(ctx context.Context, a *handle.Handle, visit func(Job) error) error {
	daemons, err := a.Catalog().Daemons().Alive(ctx)
	if err != nil {
		return report.ExplainStop(ctx, err)
	}
	for _, ended := range []bool{true, false} {
		for j, err := range a.Catalog().Jobs().List(ctx, ended) {
			if err == nil && a.User().MayReachJobsOf(j.UID) {
				err = visit(describeJob(j, daemons))
			}
			if err != nil {
				return report.ExplainStop(ctx, err)
			}
		}
	}
	return nil
}

// Cancel asks the daemons to stop a job. What the job has stored or recalled stays. A job that has ended is left as it is.
func Cancel(ctx context.Context, a *handle.Handle, id string) error {
	j, err := findJob(ctx, a, id)
	if err != nil {
		return err
	}
	_, _, err = a.Catalog().Jobs().Update(ctx, j.ID, func(j *jobstore.Job) bool {
		j.Cancelled = true
		if j.Started == 0 {
			endJob(j, errCancelled)
		}
		return true
	})
	return report.ExplainStop(ctx, err)
}

func endJob(j *jobstore.Job, err error) {
	j.Ended, j.ErrKind, j.Err = time.Now().UnixMilli(), fault.KindOf(err), ""
	if err != nil {
		j.Err = err.Error()
	}
}

// WaitOptions changes how Archive.WaitJob waits for a job.
type WaitOptions struct {
	// Watch follows the job's progress, and receives its failures and warnings when it has ended.
	report.Watch
	// Hold keeps a job that was submitted with SubmitOptions.Held running while the call lasts. If the call's context ends, the
	// call returns once the daemons have committed their work.
	Hold bool
}

// Wait waits for a job to end, and returns it. The job's own outcome is in Job.Err.
func Wait(ctx context.Context, a *handle.Handle, id string, opts WaitOptions) (Job, error) {
	j, err := findJob(ctx, a, id)
	if err != nil {
		return Job{}, err
	}
	jobID, term := j.ID, a.Config().Serve.Lease.Duration
	hold := opts.Hold && j.HeldUntil != 0
	for err == nil && j.Ended == 0 {
		if hold && time.Until(timeOf(j.HeldUntil)) < term*3/4 {
			err = holdUntil(ctx, a, jobID, time.Now().Add(term))
		}
		if opts.Meter != nil && err == nil {
			var daemons map[catalog.ID]*daemonstore.Heartbeat
			daemons, err = a.Catalog().Daemons().Alive(ctx)
			opts.Meter.Set(describeJob(j, daemons).Progress)
		}
		// The longer the job has run, the less a short delay matters, so the polls become less frequent.
		sleepErr := pace.Sleep(ctx, min(jobPoll/10+max(time.Since(timeOf(j.Submitted)), 0)/50, term/8))
		err = cmp.Or(err, sleepErr)
		if err == nil {
			j, err = a.Catalog().Jobs().Get(ctx, jobID)
		}
	}
	if err != nil && hold {
		releaseHold(ctx, a, jobID)
	}
	for page := int64(0); err == nil && opts.OnEvent != nil && page < j.LogPages; page++ {
		var log *jobstore.Log
		if log, err = a.Catalog().Jobs().Log(jobID, j.Log, page).Read(ctx); err == nil {
			for _, e := range log.Events {
				opts.OnEvent(eventOf(e))
			}
		} else if errors.Is(err, fault.Lost) { // the job's own record has its outcome
			opts.OnEvent(report.Event{Kind: report.EventWarning, Err: fmt.Errorf("a part of the job's messages cannot be shown: %w", err)})
			err = nil
		}
	}
	if report.IsStop(err) {
		err = fault.Errorf(fault.Unavailable, "stopped waiting for job %s (%w)", id, cmp.Or(context.Cause(ctx), err))
	}
	if err != nil {
		return Job{}, err
	}
	return describeJob(j, nil), nil
}

func holdUntil(ctx context.Context, a *handle.Handle, id catalog.JobID, until time.Time) error {
	_, _, err := a.Catalog().Jobs().Update(ctx, id, func(j *jobstore.Job) bool {
		j.HeldUntil = until.UnixMilli()
		return true
	})
	return err
}

// releaseHold pauses a job, and waits for the daemons to give up their claims on it. If that fails, the hold expires by itself.
func releaseHold(ctx context.Context, a *handle.Handle, id catalog.JobID) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), report.GraceTime)
	defer cancel()
	for err := holdUntil(ctx, a, id, time.Now().Add(-time.Hour)); err == nil; err = pace.Sleep(ctx, jobPoll) {
		if j, err := a.Catalog().Jobs().Get(ctx, id); err != nil || len(j.Claims) == 0 || !j.Paused() {
			return
		}
	}
}

func storedEvent(e report.Event) jobstore.Event {
	stored := jobstore.Event{Kind: string(e.Kind), Path: e.Path, Size: e.Size}
	if e.Err != nil {
		stored.Err = e.Err.Error()
	}
	return stored
}

func eventOf(stored jobstore.Event) report.Event {
	e := report.Event{Kind: report.EventKind(stored.Kind), Path: stored.Path, Size: stored.Size}
	if stored.Err != "" {
		e.Err = errors.New(stored.Err)
	}
	return e
}
