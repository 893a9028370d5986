package daemonstore

import (
	"context"
	"errors"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/stripe"
)

// monitorPartition holds only data that can be computed again, so a row in it that cannot be read counts as absent.
const monitorPartition = "monitor"

// ReporterRecord says which daemon reports the metrics of the whole archive.
type ReporterRecord struct {
	Daemon format.ID `cbor:"1,keyasint"`
	Until  int64     `cbor:"2,keyasint"` // Unix milliseconds
}

// Validate accepts any value.
func (*ReporterRecord) Validate() error { return nil }

// ElectReporter makes a daemon the one that reports the metrics of the whole archive, until the given time, unless another daemon
// has that role. It reports whether it has succeeded. A time in the past gives the role up. Safety does not depend on the
// election.
func (s *Store) ElectReporter(ctx context.Context, daemon format.ID, until time.Time) (bool, error) {
	r := rowstore.NewRow[ReporterRecord](s.rows, monitorPartition, []byte("reporter"))
	held, err := r.Read(ctx)
	if err != nil && !encoding.IsUnreadable(err) {
		return false, err
	}
	if held != nil && held.Daemon != daemon {
		// If the other daemon's term ends far later than ours would, its clock is wrong, and the term is ignored.
		if left := time.Until(time.UnixMilli(held.Until)); left > 0 && (left < time.Until(until)+time.Hour || time.Until(until) <= 0) {
			return false, nil
		}
	}
	return r.Swap(ctx, &ReporterRecord{daemon, until.UnixMilli()})
}

// Sweep is what a reading of all stripe records has found.
type Sweep struct {
	Began int64 `cbor:"1,keyasint"` // Unix milliseconds
	Ended int64 `cbor:"2,keyasint"`
	// Disks is a digest of the state that the disks were in.
	Disks [32]byte `cbor:"3,keyasint"`
	// Strays are the disks that records name, but that the store does not list.
	Strays []UnlistedDisk `cbor:"4,keyasint,omitempty"`

	Files        int64 `cbor:"5,keyasint,omitzero"`
	Dirs         int64 `cbor:"6,keyasint,omitzero"`
	LogicalBytes int64 `cbor:"7,keyasint,omitzero"`
	StoredBytes  int64 `cbor:"8,keyasint,omitzero"`

	Defects    map[int]int64 `cbor:"9,keyasint,omitempty"`
	Unfinished int64         `cbor:"10,keyasint,omitzero"`
	Unreadable int64         `cbor:"11,keyasint,omitzero"`
	Due        int64         `cbor:"12,keyasint,omitzero"`

	Margin       int `cbor:"13,keyasint,omitzero"`
	DiskLosses   int `cbor:"14,keyasint,omitzero"`
	HostLosses   int `cbor:"15,keyasint,omitzero"`
	DomainLosses int `cbor:"16,keyasint,omitzero"`

	Scrubbed int64 `cbor:"17,keyasint,omitzero"` // Unix seconds

	// Margins is stored in a row of its own, since release 1 refuses a field that it does not know. It is nil if release 1 has swept.
	Margins map[int]int64 `cbor:"-"`
}

// marginsRecord is the Margins of the sweep that began at some time.
type marginsRecord struct {
	Began   int64         `cbor:"1,keyasint"`
	Margins map[int]int64 `cbor:"2,keyasint,omitempty"`
}

func (r *marginsRecord) Validate() error {
	for margin := range r.Margins {
		if margin < -stripe.MaxShards || margin > stripe.MaxShards {
			return errors.New("a sweep's margin is out of range")
		}
	}
	return nil
}

// UnlistedDisk is a disk that counts as down because the store does not list it.
type UnlistedDisk struct {
	_                struct{} `cbor:",toarray"`
	ID, Host, Reason string
}

// Validate returns an error if the fields are out of range or contradict each other.
func (s *Sweep) Validate() error {
	for defects := range s.Defects {
		if defects < 0 || defects > stripe.MaxShards {
			return errors.New("a sweep's count of defects is out of range")
		}
	}
	return nil
}

func (s *Store) sweepRow() *rowstore.Row[Sweep, *Sweep] {
	return rowstore.NewRow[Sweep](s.rows, monitorPartition, []byte("sweep"))
}

func (s *Store) marginsRow() *rowstore.Row[marginsRecord, *marginsRecord] {
	return rowstore.NewRow[marginsRecord](s.rows, monitorPartition, []byte("margins"))
}

// LastSweep returns the sweep that was saved last, or nil.
func (s *Store) LastSweep(ctx context.Context) (*Sweep, error) {
	sweep, err := s.sweepRow().Read(ctx)
	if sweep == nil {
		return nil, encoding.UnlessUnreadable(err)
	}
	margins, err := s.marginsRow().Read(ctx)
	if margins != nil && margins.Began == sweep.Began {
		sweep.Margins = margins.Margins
	}
	return sweep, encoding.UnlessUnreadable(err)
}

// SaveSweep stores a sweep, unless another that began while this one ran is stored already.
func (s *Store) SaveSweep(ctx context.Context, sweep *Sweep) error {
	r := s.sweepRow()
	last, err := r.Read(ctx)
	if err != nil && !encoding.IsUnreadable(err) {
		return err
	} else if last != nil && last.Began > sweep.Began && last.Began <= sweep.Ended {
		return nil
	}
	if err := s.marginsRow().Write(ctx, &marginsRecord{sweep.Began, sweep.Margins}); err != nil {
		return err
	}
	_, err = r.Swap(ctx, sweep)
	return err
}
