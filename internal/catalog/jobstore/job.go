package jobstore

import (
	"errors"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/format"
)

// Lead stands in a claim for the steps of a job that are not units: the plan, which makes the units, and the last step.
const Lead = -1

// Job is the state of a put or a get that daemons share. It changes only by compare-and-swap. Times are in Unix milliseconds.
type Job struct {
	ID  format.JobID `cbor:"1,keyasint"`
	UID uint32       `cbor:"2,keyasint,omitzero"`
	// Key is the submitter's name for the job, with which it can be submitted again.
	Key string `cbor:"3,keyasint,omitzero"`
	// Get, Source, Sources and Dest describe the job in a listing. Source is the first source, and Sources is their number.
	Get     bool   `cbor:"4,keyasint,omitzero"`
	Source  string `cbor:"5,keyasint,omitzero"`
	Sources int64  `cbor:"6,keyasint,omitzero"`
	Dest    string `cbor:"7,keyasint,omitzero"`

	Submitted int64 `cbor:"8,keyasint"`
	Started   int64 `cbor:"9,keyasint,omitzero"`
	Ended     int64 `cbor:"10,keyasint,omitzero"`
	Cancelled bool  `cbor:"11,keyasint,omitzero"`
	// HeldUntil, unless zero, is when work on the job stops if nobody renews it.
	HeldUntil int64 `cbor:"12,keyasint,omitzero"`

	// If Nodes is not empty, only the daemons that it names work on the job. Declined names the daemons that cannot reach its
	// files.
	Nodes    []string `cbor:"13,keyasint,omitempty"`
	Declined []string `cbor:"14,keyasint,omitempty"`
	Movers   []string `cbor:"15,keyasint,omitempty"` // the daemons that have done a step

	// Units is the number of units planned so far. Those from index Next on, and those in Again, are waiting to be claimed.
	// Planned says that there will be no more units.
	Units   int64   `cbor:"16,keyasint,omitzero"`
	Next    int64   `cbor:"17,keyasint,omitzero"`
	Again   []int64 `cbor:"18,keyasint,omitempty"`
	Planned bool    `cbor:"19,keyasint,omitzero"`
	Claims  []Claim `cbor:"20,keyasint,omitempty"`
	// Seized has the steps that were taken away from a silent daemon, which may only be paused, or given up while they were stuck.
	Seized  []int64 `cbor:"21,keyasint,omitempty"`
	Retries int     `cbor:"22,keyasint,omitzero"`

	Total  int64  `cbor:"23,keyasint,omitzero"` // the bytes in its units
	Counts Counts `cbor:"24,keyasint,omitzero"` // of the units so far and, in the end, of the job

	// ErrKind and Err are the outcome of the job or, until it ends, the reason why a daemon has declined it. Log is the token of
	// the claim whose log has the job's events, and LogPages is the length of that log.
	ErrKind  fault.Kind `cbor:"25,keyasint,omitzero"`
	Err      string     `cbor:"26,keyasint,omitzero"`
	Log      format.ID  `cbor:"27,keyasint,omitzero"`
	LogPages int64      `cbor:"28,keyasint,omitzero"`
}

// Counts is what a job or a step has done.
type Counts struct {
	Files             int64 `cbor:"1,keyasint,omitzero"`
	Dirs              int64 `cbor:"2,keyasint,omitzero"`
	Bytes             int64 `cbor:"3,keyasint,omitzero"`
	Skipped           int64 `cbor:"4,keyasint,omitzero"`
	Failed            int64 `cbor:"5,keyasint,omitzero"`
	Warnings          int64 `cbor:"6,keyasint,omitzero"`
	DamagedShards     int64 `cbor:"7,keyasint,omitzero"`
	UnreachableShards int64 `cbor:"8,keyasint,omitzero"`
	HealedShards      int64 `cbor:"9,keyasint,omitzero"`
	// These are zero in format 1, since release 1 could not read the job's row otherwise.
	Replaced int64 `cbor:"10,keyasint,omitzero"`
	Kept     int64 `cbor:"11,keyasint,omitzero"`
	Removed  int64 `cbor:"12,keyasint,omitzero"`
}

// Claim says that a daemon is working on a step.
type Claim struct {
	Unit  int64     `cbor:"1,keyasint"`
	Mover format.ID `cbor:"2,keyasint"`
	Token format.ID `cbor:"3,keyasint"` // distinguishes it from other claims on the same step
}

// Validate returns an error if the fields are out of range or contradict each other.
func (j *Job) Validate() error {
	if j.Next < 0 || j.Next > j.Units || j.LogPages < 0 {
		return errors.New("a job's counts are out of range")
	}
	return nil
}

// Paused reports whether the job waits for someone to hold it.
func (j *Job) Paused() bool { return j.HeldUntil != 0 && j.HeldUntil < time.Now().UnixMilli() }

// Take claims the next step for a daemon, if there is one. Lead is handed out only when no unit is waiting and no step is claimed.
func (j *Job) Take(daemon format.ID) (c Claim, ok bool) {
	c = Claim{Lead, daemon, format.NewID()}
	switch {
	case j.Ended != 0 || j.Paused() && !j.Cancelled:
		return c, false
	case !j.Cancelled && len(j.Again) > 0:
		c.Unit, j.Again = j.Again[0], j.Again[1:]
	case !j.Cancelled && j.Next < j.Units:
		c.Unit, j.Next = j.Next, j.Next+1
	case len(j.Claims) > 0:
		return c, false
	}
	j.Claims = append(j.Claims, c)
	if j.Started == 0 {
		j.Started = time.Now().UnixMilli()
	}
	return c, true
}

// Drop removes a claim, and reports whether the job still had it. With again, its unit waits to be claimed again.
func (j *Job) Drop(c Claim, again bool) bool {
	i := slices.Index(j.Claims, c)
	if i < 0 {
		return false
	}
	j.Claims = slices.Delete(j.Claims, i, i+1)
	if again && c.Unit != Lead {
		j.Again = append(j.Again, c.Unit)
	}
	return true
}
