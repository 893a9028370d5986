package jsonout

import (
	"time"

	"nlda/fta"
	"nlda/internal/cli/exit"
)

// Job describes a job.
type Job struct {
	ID           string       `json:"id"`
	Command      string       `json:"command"`
	State        fta.JobState `json:"state"`
	UID          uint32       `json:"uid"`
	Source       string       `json:"source"`
	SourceBase64 []byte       `json:"source_base64,omitempty"`
	Sources      int64        `json:"sources"`
	Dest         string       `json:"dest"`
	DestBase64   []byte       `json:"dest_base64,omitempty"`
	SlurmJob     string       `json:"slurm_job,omitempty"`
	Submitted    time.Time    `json:"submitted"`
	Started      time.Time    `json:"started,omitzero"`
	Ended        time.Time    `json:"ended,omitzero"`
	Nodes        []string     `json:"nodes,omitempty"`
	Movers       []string     `json:"movers,omitempty"`
	Working      []string     `json:"working,omitempty"`
	Units        int64        `json:"units"`
	UnitsDone    int64        `json:"units_done"`
	TotalBytes   *int64       `json:"total_bytes,omitempty"`
	Summary
	ExitCode *int   `json:"exit_code,omitempty"`
	Error    string `json:"error,omitempty"`
}

// NewJob converts a job. slurmJob is the id of the Slurm job that it belongs to, if any.
func NewJob(job fta.Job, slurmJob string) Job {
	j := Job{
		ID: job.ID, Command: job.Command, State: job.State, UID: job.UID, Source: job.Source, SourceBase64: bytesUnlessUTF8(job.Source),
		Sources: job.Sources, Dest: job.Dest, DestBase64: bytesUnlessUTF8(job.Dest), SlurmJob: slurmJob,
		Submitted: job.Submitted.UTC(), Started: job.Started.UTC(), Ended: job.Ended.UTC(), Nodes: job.Nodes, Movers: job.Movers, Working: job.Working,
		Units: job.Units, UnitsDone: job.UnitsDone, Summary: NewSummary(job.Summary),
	}
	j.Files, j.Bytes = job.Progress.Files, job.Progress.Bytes
	if job.Progress.TotalBytes >= 0 {
		j.TotalBytes = &job.Progress.TotalBytes
	}
	if !job.Ended.IsZero() {
		j.ExitCode = new(exit.Code(job.Err))
	}
	if job.Err != nil {
		j.Error = job.Err.Error()
	}
	return j
}

// SlurmJob is what --slurm prints.
type SlurmJob struct {
	ID      string `json:"slurm_job"`
	Cluster string `json:"slurm_cluster,omitempty"`
}
