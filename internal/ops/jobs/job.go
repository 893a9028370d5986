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
	Paused     State = "paused" // it waits for a WaitJob that holds it
	Cancelling State = "cancelling"
	Done       State = "done"
	Failed     State = "failed"
	Cancelled  State = "cancelled"
)

// Job is a put or a get that is kept in the catalog, and that movers share.
type Job struct {
	ID      string
	Key     string // as it was submitted with
	Command string // "put" or "get"
	State   State
	UID     uint32
	// Source is the first of so many Sources.
	Source  string
	Sources int64
	Dest    string

	Submitted, Started, Ended time.Time
	// Nodes are the movers that may work on it, if not all. Movers are those that have, and Working those that are at it.
	Nodes, Movers, Working []string
	Units, UnitsDone       int64
	Progress               report.Progress

	// Once it has ended, these are what Put or Get would have returned.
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

func describeJob(j *jobstore.Job, movers map[catalog.ID]*daemonstore.Heartbeat) Job {
	job := Job{
		ID: j.ID.String(), Key: j.Key, Command: "put", State: Running, UID: j.UID, Source: j.Source, Sources: j.Sources, Dest: j.Dest,
		Submitted: timeOf(j.Submitted), Started: timeOf(j.Started), Ended: timeOf(j.Ended), Nodes: j.Nodes, Movers: j.Movers,
		Units: j.Units, UnitsDone: j.Next - int64(len(j.Again)), Progress: report.Progress{Files: j.Counts.Files, Bytes: j.Counts.Bytes, TotalBytes: -1},
	}
	if j.Get {
		job.Command = "get"
	}
	for _, c := range j.Claims {
		if c.Unit != jobstore.Lead {
			job.UnitsDone--
		}
		if m := movers[c.Mover]; m != nil {
			job.Working = append(job.Working, m.Name)
			if i := slices.IndexFunc(m.Steps, func(s daemonstore.StepProgress) bool { return s.Token == c.Token }); i >= 0 {
				job.Progress.Files, job.Progress.Bytes = job.Progress.Files+m.Steps[i].Files, job.Progress.Bytes+m.Steps[i].Bytes
			}
		}
	}
	slices.Sort(job.Working)
	if job.Working = slices.Compact(job.Working); j.Planned && j.Total > 0 {
		job.Progress.TotalBytes = max(j.Total, job.Progress.Bytes)
	}
	switch {
	case j.Ended != 0:
		if job.State, job.Summary, job.Err = Failed, report.Summary(j.Counts), j.ErrKind.Err(j.Err); job.Err == nil {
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

// findJob returns one of the caller's jobs or, to an admin, any.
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

// Describe describes one job.
func Describe(ctx context.Context, a *handle.Handle, id string) (Job, error) {
	j, err := findJob(ctx, a, id)
	if err != nil {
		return Job{}, err
	}
	movers, err := a.Catalog().Daemons().Alive(ctx)
	return describeJob(j, movers), report.ExplainStop(ctx, err)
}

// List calls visit for the caller's jobs or, to an admin, for all: first those that have ended, then the others, each oldest first.
// A job that ends meanwhile may be left out.
func List(ctx context.Context, a *handle.Handle, visit func(Job) error) error {
	movers, err := a.Catalog().Daemons().Alive(ctx)
	if err != nil {
		return report.ExplainStop(ctx, err)
	}
	for _, ended := range []bool{true, false} {
		for j, err := range a.Catalog().Jobs().List(ctx, ended) {
			if err == nil && a.User().MayReachJobsOf(j.UID) {
				err = visit(describeJob(j, movers))
			}
			if err != nil {
				return report.ExplainStop(ctx, err)
			}
		}
	}
	return nil
}

// Cancel asks the movers to stop a job. What it has stored or recalled stays. One that has ended is left as it is.
func Cancel(ctx context.Context, a *handle.Handle, id string) error {
	j, err := findJob(ctx, a, id)
	if err != nil {
		return err
	}
	_, _, err = a.Catalog().Jobs().Update(ctx, j.ID, func(j *jobstore.Job) bool {
		if j.Cancelled = true; j.Started == 0 {
			endJob(j, errCancelled)
		}
		return true
	})
	return report.ExplainStop(ctx, err)
}

func endJob(j *jobstore.Job, err error) {
	if j.Ended, j.ErrKind, j.Err = time.Now().UnixMilli(), fault.KindOf(err), ""; err != nil {
		j.Err = err.Error()
	}
}

// WaitOptions changes how a job is waited for.
type WaitOptions struct {
	// Watch follows its progress, and at the end is told of its failures and warnings.
	report.Watch
	// Hold keeps a job that was submitted as Held going while the call lasts. If ctx ends, the call returns once the movers
	// have committed their work.
	Hold bool
}

// Wait returns a job once it has ended. Whether it went well is in Job.Err.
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
			var movers map[catalog.ID]*daemonstore.Heartbeat
			movers, err = a.Catalog().Daemons().Alive(ctx)
			opts.Meter.Set(describeJob(j, movers).Progress)
		}
		// The longer it has run, the less a moment matters.
		if err = cmp.Or(err, pace.Sleep(ctx, min(jobPoll+time.Since(timeOf(j.Submitted))/100, term/8))); err == nil {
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

// releaseHold pauses a job, and waits for its movers. If that fails, the hold runs out.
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
