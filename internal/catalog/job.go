package catalog

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/store"
)

const (
	jobsPartition = "jobs"
	openJob       = 'a'
	endedJob      = 'z'
)

// Lead stands in a claim for the steps of a job that are not units: the plan, which makes the units, and the last step.
const Lead = -1

// JobID is when a job was submitted, in Unix seconds, and its tag.
type JobID [8]byte

// NewJobID returns a new id, with the current time and a random tag.
func NewJobID() (id JobID) {
	binary.BigEndian.PutUint32(id[:], uint32(time.Now().Unix()))
	for id.Tag() == (Tag{}) {
		rand.Read(id[4:])
	}
	return id
}

// ParseJobID is the reverse of String.
func ParseJobID(text string) (id JobID, ok bool) {
	raw, _ := hex.DecodeString(text)
	copy(id[:], raw)
	return id, id.String() == text
}

func (id JobID) String() string { return hex.EncodeToString(id[:]) }

// Tag returns the tag that marks the file versions which the job stores.
func (id JobID) Tag() Tag { return Tag(id[4:]) }

// Time returns when the id was made.
func (id JobID) Time() time.Time { return time.Unix(int64(binary.BigEndian.Uint32(id[:])), 0) }

// Job is the state of a put or a get that daemons share. It changes only by compare-and-swap. Times are in Unix milliseconds.
type Job struct {
	ID  JobID  `cbor:"1,keyasint"`
	UID uint32 `cbor:"2,keyasint,omitzero"`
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
	// Seized has the steps that were taken away from a silent daemon, which may only be paused.
	Seized  []int64 `cbor:"21,keyasint,omitempty"`
	Retries int     `cbor:"22,keyasint,omitzero"`

	Total  int64  `cbor:"23,keyasint,omitzero"` // the bytes in its units
	Counts Counts `cbor:"24,keyasint,omitzero"` // of the units so far and, in the end, of the job

	// ErrKind and Err are the outcome of the job or, until it ends, the reason why a daemon has declined it. Log is the token of
	// the claim whose log has the job's events, and LogPages is the length of that log.
	ErrKind  fault.Kind `cbor:"25,keyasint,omitzero"`
	Err      string     `cbor:"26,keyasint,omitzero"`
	Log      ID         `cbor:"27,keyasint,omitzero"`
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
}

// Claim says that a daemon is working on a step.
type Claim struct {
	Unit  int64 `cbor:"1,keyasint"`
	Mover ID    `cbor:"2,keyasint"`
	Token ID    `cbor:"3,keyasint"` // distinguishes it from other claims on the same step
}

func (j *Job) validate() error {
	if j.Next < 0 || j.Next > j.Units || j.LogPages < 0 {
		return errors.New("a job's counts are out of range")
	}
	return nil
}

// Paused reports whether the job waits for someone to hold it.
func (j *Job) Paused() bool { return j.HeldUntil != 0 && j.HeldUntil < time.Now().UnixMilli() }

// Take claims the next step for a daemon, if there is one. Lead is handed out only when no unit is waiting and no step is claimed.
func (j *Job) Take(daemon ID) (c Claim, ok bool) {
	c = Claim{Lead, daemon, NewID()}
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

// ErrNoJob means that there is no job with some id.
var ErrNoJob = fault.Errorf(fs.ErrNotExist, "there is no such job")

func (j *Job) key() []byte {
	if j.Ended != 0 {
		return append([]byte{endedJob}, j.ID[:]...)
	}
	return append([]byte{openJob}, j.ID[:]...)
}

func (c *Catalog) readJob(ctx context.Context, id JobID) (*Job, store.Row, error) {
	keys := [][]byte{(&Job{ID: id}).key(), (&Job{ID: id, Ended: 1}).key()}
	values, err := c.table.Get(ctx, jobsPartition, keys...)
	for i, value := range values {
		if value != nil && err == nil {
			j, err := unseal[Job](c.ring.Box(jobsPartition), keys[i], value)
			return j, store.Row{Key: keys[i], Value: value}, err
		}
	}
	if err == nil {
		err = ErrNoJob
	}
	return nil, store.Row{}, err
}

// Job reads a job.
func (c *Catalog) Job(ctx context.Context, id JobID) (*Job, error) {
	j, _, err := c.readJob(ctx, id)
	return j, err
}

func (c *Catalog) writeJob(ctx context.Context, j *Job, old store.Row) (bool, error) {
	key := j.key()
	batch := store.Batch{Partition: jobsPartition, If: []store.Row{old}, Set: []store.Row{{Key: key, Value: seal(c.ring.Box(jobsPartition), key, j)}}}
	if key[0] != old.Key[0] {
		batch.Set = append(batch.Set, store.Row{Key: old.Key})
	}
	if err := c.checkKeys(ctx); err != nil {
		return false, err
	}
	return c.apply(ctx, batch)
}

// AddJob stores a new job. Its order must be stored first.
func (c *Catalog) AddJob(ctx context.Context, j *Job) error {
	added, err := c.writeJob(ctx, j, store.Row{Key: j.key()})
	if err == nil && !added {
		err = fmt.Errorf("there is a job %s already", j.ID)
	}
	return err
}

// UpdateJob changes a job that has not ended, and returns it as it then is. change reports whether it has changed anything,
// and may be called more than once.
func (c *Catalog) UpdateJob(ctx context.Context, id JobID, change func(*Job) bool) (j *Job, changed bool, err error) {
	for try := range maxTries {
		j, old, err := c.readJob(ctx, id)
		if err != nil || j.Ended != 0 || !change(j) {
			return j, false, err
		}
		if done, err := c.writeJob(ctx, j, old); done || err != nil {
			return j, done, err
		}
		time.Sleep(mathrand.N(time.Duration(try+1) * time.Millisecond))
	}
	return nil, false, fault.Errorf(fault.Unavailable, "other movers kept changing job %s", id)
}

// Jobs yields the open jobs or, with ended, the ended ones, oldest first. It skips any that cannot be read.
func (c *Catalog) Jobs(ctx context.Context, ended bool) iter.Seq2[*Job, error] {
	return func(yield func(*Job, error) bool) {
		kind, box := byte(openJob), c.ring.Box(jobsPartition)
		if ended {
			kind = endedJob
		}
		for row, err := range store.Rows(ctx, c.table, jobsPartition, []byte{kind}, []byte{kind + 1}) {
			var j *Job
			if err == nil {
				j, err = unseal[Job](box, row.Key, row.Value)
			}
			if !unreadable(err) && !yield(j, err) {
				return
			}
		}
	}
}
