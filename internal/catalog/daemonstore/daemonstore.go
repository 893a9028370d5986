// Package daemonstore keeps the rows through which daemons coordinate outside a job: their heartbeats, the attempts of
// commands that have failed over, the last runs of scheduled tasks, the outcomes of upkeep, and the sweep for the metrics with
// its elected reporter.
package daemonstore

import (
	"nlda/internal/catalog/lease"
	"nlda/internal/catalog/rowstore"
)

// Store is the daemons' rows of a catalog. It is safe for concurrent use.
type Store struct {
	rows   rowstore.Store
	leases *lease.Table
}

// New returns the daemons' rows that are kept in rows.
func New(rows rowstore.Store) *Store { return &Store{rows, lease.New(rows)} }
