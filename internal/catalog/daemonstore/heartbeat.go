package daemonstore

import (
	"context"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

const heartbeatPartition = "movers"

// Heartbeat shows that a daemon is alive. It serves as the lease for all of the daemon's claims. As with any lease, safety does
// not depend on it.
type Heartbeat struct {
	Name  string `cbor:"1,keyasint"`
	Until int64  `cbor:"2,keyasint"` // Unix milliseconds
	// Steps is how far it has come with each claim.
	Steps []StepProgress `cbor:"3,keyasint,omitempty"`
}

// StepProgress is the work so far under a claim.
type StepProgress struct {
	_            struct{} `cbor:",toarray"`
	Token        format.ID
	Files, Bytes int64
}

// Validate accepts any value.
func (*Heartbeat) Validate() error { return nil }

// SetHeartbeat stores a daemon's heartbeat or, with nil, removes it.
func (s *Store) SetHeartbeat(ctx context.Context, id format.ID, m *Heartbeat) error {
	return rowstore.NewRow[Heartbeat](s.rows, heartbeatPartition, id[:]).Write(ctx, m)
}

// Alive returns the heartbeats of the daemons that are alive. It removes those that ran out more than an hour ago.
func (s *Store) Alive(ctx context.Context) (map[format.ID]*Heartbeat, error) {
	alive, box := map[format.ID]*Heartbeat{}, s.rows.Ring.Box(heartbeatPartition)
	for r, err := range store.Rows(ctx, s.rows.Table, heartbeatPartition, nil, nil) {
		if err != nil {
			return nil, err
		}
		m, err := encoding.Unseal[Heartbeat](box, r.Key, r.Value)
		if err != nil || len(r.Key) != len(format.ID{}) {
			continue
		}
		if silent := time.Since(time.UnixMilli(m.Until)); silent < 0 {
			alive[format.ID(r.Key)] = m
		} else if silent > time.Hour {
			_, _ = s.rows.Apply(ctx, store.Batch{Partition: heartbeatPartition, If: []store.Row{r}, Set: []store.Row{{Key: r.Key}}}) // if this fails, the next reader tries again
		}
	}
	return alive, nil
}
