package catalog

import (
	"context"
	"time"

	"nlda/internal/store"
)

const (
	moversPartition = "movers"
	taskPartition   = "chores"
)

// Mover is a daemon's heartbeat. It serves as the lease for all of the daemon's claims. As with any lease, safety does not depend
// on it.
type Mover struct {
	Name  string `cbor:"1,keyasint"`
	Until int64  `cbor:"2,keyasint"` // Unix milliseconds
	// Steps is how far it has come with each claim.
	Steps []StepProgress `cbor:"3,keyasint,omitempty"`
}

// StepProgress is the work so far under a claim.
type StepProgress struct {
	_            struct{} `cbor:",toarray"`
	Token        ID
	Files, Bytes int64
}

func (*Mover) validate() error { return nil }

// SetMover stores a daemon's heartbeat or, with nil, removes it.
func (c *Catalog) SetMover(ctx context.Context, id ID, m *Mover) error {
	return (&row[Mover, *Mover]{Catalog: c, partition: moversPartition, key: id[:]}).write(ctx, m)
}

// Movers returns the heartbeats of the daemons that are alive. It removes those that ran out more than an hour ago.
func (c *Catalog) Movers(ctx context.Context) (map[ID]*Mover, error) {
	alive, box := map[ID]*Mover{}, c.ring.Box(moversPartition)
	for r, err := range store.Rows(ctx, c.table, moversPartition, nil, nil) {
		if err != nil {
			return nil, err
		}
		m, err := unseal[Mover](box, r.Key, r.Value)
		if err != nil || len(r.Key) != len(ID{}) {
			continue
		}
		if silent := time.Since(time.UnixMilli(m.Until)); silent < 0 {
			alive[ID(r.Key)] = m
		} else if silent > time.Hour {
			_, _ = c.apply(ctx, store.Batch{Partition: moversPartition, If: []store.Row{r}, Set: []store.Row{{Key: r.Key}}}) // if this fails, the next reader tries again
		}
	}
	return alive, nil
}

type taskRecord struct {
	Done int64 `cbor:"1,keyasint"` // Unix milliseconds
}

func (*taskRecord) validate() error { return nil }

// RunIfDue runs a scheduled task, unless another process is running it or its last run ended within the interval every. It reports
// whether it ran. A run that is cut short by ctx is not recorded, so another process takes the task up.
func (c *Catalog) RunIfDue(ctx context.Context, name string, every, term time.Duration, do func() error) (bool, error) {
	last := &row[taskRecord, *taskRecord]{Catalog: c, partition: taskPartition, key: []byte(name)}
	due := func() (bool, error) {
		record, err := last.read(ctx)
		if err != nil && !unreadable(err) {
			return false, err
		}
		return record == nil || time.Since(time.UnixMilli(record.Done)).Abs() >= every, nil
	}
	if is, err := due(); !is {
		return false, err
	}
	release, err := c.TakeLease(ctx, DerivedID(SystemID, name, Version{}), term)
	if release == nil {
		return false, err
	}
	defer release()
	if is, err := due(); !is {
		return false, err
	}
	failure := do()
	if err := last.write(ctx, &taskRecord{time.Now().UnixMilli()}); failure == nil {
		failure = err
	}
	return true, failure
}
