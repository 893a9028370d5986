package catalog

import (
	"context"
	"fmt"
	"maps"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
	"nlda/stripe"
)

const (
	diskPartition  = "disks"
	scrubPartition = "scrub"
)

// DiskMark is the state that an admin has declared for a disk.
type DiskMark uint8

// The marks.
const (
	Unmarked DiskMark = iota
	Draining          // it takes no shards, and those that it has are to be moved
	Lost
)

type diskRecord struct {
	Mark DiskMark `cbor:"1,keyasint"`
}

func (r *diskRecord) Validate() error {
	if r.Mark != Draining && r.Mark != Lost {
		return fmt.Errorf("unknown mark %d on a disk", r.Mark)
	}
	return nil
}

// outagesKey is that of the one row in diskPartition that is not a disk's.
const outagesKey = "\x00outages"

// Outages has, for each disk that is planned to be down, when that ends, in Unix milliseconds.
type Outages map[store.DiskID]int64

type outageRecord struct {
	// Release 1 reads this row as a disk's, and skips it since it does not know the key.
	Until Outages `cbor:"2,keyasint"`
}

func (*outageRecord) Validate() error { return nil }

// DiskMarks returns the disks that have a mark, and the outages, which may have ended. It skips a damaged row, which would
// otherwise stop every read of the archive.
func (c *Catalog) DiskMarks(ctx context.Context) (marks map[store.DiskID]DiskMark, outages Outages, err error) {
	marks, box := map[store.DiskID]DiskMark{}, c.ring.Box(diskPartition)
	for row, err := range store.Rows(ctx, c.table, diskPartition, nil, nil) {
		if err != nil {
			return nil, nil, err
		}
		if string(row.Key) == outagesKey {
			if r, err := encoding.Unseal[outageRecord](box, row.Key, row.Value); err == nil {
				outages = r.Until
			}
		} else if r, err := encoding.Unseal[diskRecord](box, row.Key, row.Value); err == nil {
			marks[store.DiskID(row.Key)] = r.Mark
		}
	}
	return marks, outages, nil
}

// SetOutages sets when the outages of some disks end, and returns the times that they had. A time in the past ends an outage.
func (c *Catalog) SetOutages(ctx context.Context, until Outages) (was Outages, err error) {
	row := rowstore.NewRow[outageRecord](c.rowStore(), diskPartition, []byte(outagesKey))
	for try := 0; ; try++ {
		if err := rowstore.Pause(ctx, try, "the planned outages"); err != nil {
			return nil, err
		}
		stored, err := row.Read(ctx)
		if encoding.UnlessUnreadable(err) != nil {
			return nil, err
		}
		next, was := &outageRecord{Outages{}}, Outages{}
		if stored != nil {
			maps.Copy(next.Until, stored.Until)
		}
		for id := range until {
			was[id], next.Until[id] = next.Until[id], until[id]
		}
		maps.DeleteFunc(next.Until, func(_ store.DiskID, end int64) bool { return end <= time.Now().UnixMilli() })
		if len(next.Until) == 0 {
			next = nil
		}
		if done, err := row.Swap(ctx, next); done || err != nil {
			return was, err
		}
	}
}

// MarkDisks gives disks a mark, all at once.
func (c *Catalog) MarkDisks(ctx context.Context, disks []store.DiskID, mark DiskMark) error {
	batch := store.Batch{Partition: diskPartition}
	for _, id := range disks {
		set := store.Row{Key: []byte(id)}
		if mark != Unmarked {
			set.Value = encoding.Seal(c.ring.Box(diskPartition), set.Key, &diskRecord{mark})
		}
		batch.Set = append(batch.Set, set)
	}
	_, err := c.apply(ctx, batch)
	return err
}

// ScrubState says when the last whole scrub began. Times are in Unix seconds.
type ScrubState struct {
	// Began and Through are the position of a pass that release 1 has left unfinished. Only release 1 uses them.
	Began   int64     `cbor:"1,keyasint,omitzero"`
	Through stripe.ID `cbor:"2,keyasint,omitzero"`
	// Finished is when the last whole pass began.
	Finished int64 `cbor:"3,keyasint,omitzero"`
}

// Validate accepts any value.
func (*ScrubState) Validate() error { return nil }

func (c *Catalog) scrubRow(deep bool) *rowstore.Row[ScrubState, *ScrubState] {
	key := "checksums"
	if deep {
		key = "deep"
	}
	return rowstore.NewRow[ScrubState](c.rowStore(), scrubPartition, []byte(key))
}

// ScrubState returns the state of one kind of scrub. If the row is damaged, it returns the zero state.
func (c *Catalog) ScrubState(ctx context.Context, deep bool) (ScrubState, error) {
	state, err := c.scrubRow(deep).Read(ctx)
	if state != nil {
		return *state, nil
	} else if encoding.IsUnreadable(err) {
		err = nil
	}
	return ScrubState{}, err
}

// ScrubPass returns the name of one kind of scrub's passes.
func ScrubPass(deep bool) string {
	if deep {
		return "deep-scrub"
	}
	return "scrub"
}

// NoteWholeScrub copies the beginning of the last whole pass to the scrub's state. It reads the state before it reads the pass, so
// a process that was paused cannot set the state back. Since the pass has ended by then, it goes on for a while after ctx ends.
func (c *Catalog) NoteWholeScrub(ctx context.Context, deep bool) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	for row := c.scrubRow(deep); ; {
		if _, err := row.Read(ctx); encoding.UnlessUnreadable(err) != nil {
			return err
		}
		passes, err := c.Passes().State(ctx, ScrubPass(deep))
		if err != nil || passes.Whole.Number == 0 {
			return err
		}
		if done, err := row.Swap(ctx, &ScrubState{Finished: passes.Whole.Began.Unix()}); done || err != nil {
			return err
		}
	}
}
