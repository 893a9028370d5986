package catalog

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"time"

	"nlda/internal/host/posix"
	"nlda/internal/store"
)

const (
	jobPrefix = "j/"
	// jobPageBits sets how many of a job's rows of one kind share a partition.
	jobPageBits = 10
	// SubmitTime is how long a submission may take. After that, rows that belong to no job are removed.
	SubmitTime = 24 * time.Hour
)

// Order is what a job is to do, and as whom. It never changes.
type Order struct {
	GID    uint32   `cbor:"1,keyasint,omitzero"`
	Groups []uint32 `cbor:"2,keyasint,omitempty"`
	Dir    string   `cbor:"3,keyasint,omitzero"`
	Umask  uint32   `cbor:"4,keyasint,omitzero"`
	// Dirs identifies the local directories as the submitter saw them. A daemon that sees others at those paths declines the job.
	Dirs []DirIdentity `cbor:"5,keyasint,omitempty"`

	Sources []string `cbor:"6,keyasint,omitempty"`
	// Listed says that there is also a list of sources, which is stored as Pages pages of Names.
	Listed  bool     `cbor:"7,keyasint,omitzero"`
	Pages   int64    `cbor:"8,keyasint,omitzero"`
	AsName  bool     `cbor:"9,keyasint,omitzero"`
	Parents bool     `cbor:"10,keyasint,omitzero"`
	Exclude []string `cbor:"11,keyasint,omitempty"`
	Dest    string   `cbor:"12,keyasint"`

	SHA256       bool `cbor:"13,keyasint,omitzero"`
	Force        bool `cbor:"14,keyasint,omitzero"`
	Overwrite    bool `cbor:"15,keyasint,omitzero"`
	Touch        bool `cbor:"16,keyasint,omitzero"`
	LayoutXattrs bool `cbor:"17,keyasint,omitzero"`
	NoXattrs     bool `cbor:"18,keyasint,omitzero"`
	NoRepair     bool `cbor:"19,keyasint,omitzero"`
}

// DirIdentity is a posix.DirIdentity as it is stored.
type DirIdentity struct {
	_              struct{} `cbor:",toarray"`
	Path, Boot     string
	Device, Number uint64
	Private        bool
}

// DirIdentityOf converts a directory identity to its stored form.
func DirIdentityOf(s posix.DirIdentity) DirIdentity {
	return DirIdentity{Path: s.Path, Boot: s.Boot, Device: s.Inode.Device, Number: s.Inode.Number, Private: s.Private}
}

// Posix converts it back.
func (s DirIdentity) Posix() posix.DirIdentity {
	return posix.DirIdentity{Path: s.Path, Boot: s.Boot, Inode: posix.Inode{Device: s.Device, Number: s.Number}, Private: s.Private}
}

// Names is a page of a job's list of sources.
type Names struct {
	Names []string `cbor:"1,keyasint"`
}

// Unit is the work of one step of a job: some whole files, or a range of one large file.
type Unit struct {
	// A put uses Groups, which has only the names of the files, grouped by directory. A get uses Files, which has their entries.
	Groups []UnitGroup `cbor:"1,keyasint,omitempty"`
	Files  []UnitFile  `cbor:"2,keyasint,omitempty"`
	Range  *UnitRange  `cbor:"3,keyasint,omitzero"`
	Bytes  int64       `cbor:"4,keyasint,omitzero"`
	// Size is what the files in Groups count for in a quota.
	Size int64 `cbor:"8,keyasint,omitzero"`

	// Once the unit is Done, Receipts and Events replace the files.
	Done     bool      `cbor:"5,keyasint,omitzero"`
	Receipts []Receipt `cbor:"6,keyasint,omitempty"`
	Events   []Event   `cbor:"7,keyasint,omitempty"`
}

// UnitGroup is files in one local directory, which go to one archived directory.
type UnitGroup struct {
	Local string   `cbor:"1,keyasint,omitzero"`
	Path  string   `cbor:"2,keyasint"`
	Dir   *Entry   `cbor:"3,keyasint"`
	Names []string `cbor:"4,keyasint"`
	As    []string `cbor:"5,keyasint"`
}

// UnitFile is an archived file, and its path below the local destination.
type UnitFile struct {
	Path  string `cbor:"1,keyasint"`
	Local string `cbor:"2,keyasint"`
	Entry *Entry `cbor:"3,keyasint"`
	Flags uint8  `cbor:"4,keyasint,omitzero"`
}

// UnitRange is a range of a file. In a put, File.Path is the path of its archived directory. In a get, Temp is the temporary name
// that the file is written under.
type UnitRange struct {
	File  UnitFile `cbor:"1,keyasint"`
	Start int64    `cbor:"2,keyasint"`
	End   int64    `cbor:"3,keyasint"`
	Temp  string   `cbor:"4,keyasint,omitzero"`
}

// Receipt says that a unit of a get has recalled a local file, or found it identical. Digest covers the file's path and state.
type Receipt struct {
	_       struct{} `cbor:",toarray"`
	Digest  [16]byte
	Skipped bool
	Bytes   int64
	Problem string // what went wrong with its attributes, if anything
}

// Event is a failure or a warning in a job.
type Event struct {
	_          struct{} `cbor:",toarray"`
	Kind, Path string
	Size       int64
	Err        string
}

// Log is a page of a job's events.
type Log struct {
	Events []Event `cbor:"1,keyasint"`
}

func (*Order) validate() error { return nil }
func (*Names) validate() error { return nil }
func (*Log) validate() error   { return nil }

func (u *Unit) validate() error {
	files := u.Files
	if u.Range != nil {
		files = append(files[:len(files):len(files)], u.Range.File)
	}
	for _, f := range files {
		if f.Entry == nil {
			return errors.New("a unit has a file with no entry")
		}
	}
	for _, g := range u.Groups {
		if g.Dir == nil || len(g.Names) != len(g.As) {
			return errors.New("a unit has a malformed group")
		}
	}
	return nil
}

// JobRow is one of the rows that belong to a job.
type JobRow[T any, P recordOf[T]] struct{ row row[T, P] }

func jobRow[T any, P recordOf[T]](c *Catalog, id JobID, kind string, prefix []byte, index int64) JobRow[T, P] {
	partition := fmt.Sprintf("%s%s/%s%x", jobPrefix, id, kind, index>>jobPageBits)
	return JobRow[T, P]{row[T, P]{Catalog: c, partition: partition, key: binary.BigEndian.AppendUint64(prefix, uint64(index))}}
}

const unitRows = "u"

// Order returns the row of a job's order.
func (c *Catalog) Order(id JobID) JobRow[Order, *Order] { return jobRow[Order](c, id, "o", nil, 0) }

// Names returns the row of a page of a job's list.
func (c *Catalog) Names(id JobID, page int64) JobRow[Names, *Names] {
	return jobRow[Names](c, id, "n", nil, page)
}

// Unit returns the row of a unit.
func (c *Catalog) Unit(id JobID, index int64) JobRow[Unit, *Unit] {
	return jobRow[Unit](c, id, unitRows, nil, index)
}

// Log returns the row of a page of events. Each claim has its own log, so that a daemon that has lost its claim cannot overwrite
// the log of its successor.
func (c *Catalog) Log(id JobID, claim ID, page int64) JobRow[Log, *Log] {
	return jobRow[Log](c, id, "l", claim[:], page)
}

// Read returns the record, which must be there.
func (r JobRow[T, P]) Read(ctx context.Context) (P, error) {
	value, err := r.row.read(ctx)
	if value == nil {
		err = cmp.Or(err, errMissing)
	}
	return value, err
}

// Create stores the record unless the row exists, and reports whether it has stored it.
func (r JobRow[T, P]) Create(ctx context.Context, value P) (bool, error) {
	return r.row.swap(ctx, value)
}

// Write stores the record.
func (r JobRow[T, P]) Write(ctx context.Context, value P) error { return r.row.write(ctx, value) }

// DropUnits removes the units of a job that has ended.
func (c *Catalog) DropUnits(ctx context.Context, j *Job) error {
	for index := int64(0); index < j.Units; index += 1 << jobPageBits {
		if err := c.emptyPage(ctx, c.Unit(j.ID, index).row.partition, index); err != nil {
			return err
		}
	}
	return nil
}

// emptyPage removes rows without reading them, since they can be large.
func (c *Catalog) emptyPage(ctx context.Context, partition string, first int64) error {
	batch := store.Batch{Partition: partition}
	for i := range int64(1 << jobPageBits) {
		batch.Set = append(batch.Set, store.Row{Key: listKey(first + i)})
	}
	_, err := c.apply(ctx, batch)
	return err
}

// ForgetJobs removes the jobs that ended longer ago than age, and the rows that belong to no job.
func (c *Catalog) ForgetJobs(ctx context.Context, age time.Duration) error {
	for j, err := range c.Jobs(ctx, true) {
		if err == nil && time.Since(time.UnixMilli(j.Ended)) > age {
			_, err = c.apply(ctx, store.Batch{Partition: jobsPartition, Set: []store.Row{{Key: j.key()}}})
		}
		if err != nil {
			return err
		}
	}
	for partition, err := range c.table.Partitions(ctx, jobPrefix) {
		if err != nil {
			return err
		}
		digits, _, _ := strings.Cut(strings.TrimPrefix(partition, jobPrefix), "/")
		id, ok := ParseJobID(digits)
		if !ok || time.Since(id.Time()) < SubmitTime {
			continue
		}
		if _, err := c.Job(ctx, id); !errors.Is(err, ErrNoJob) {
			continue
		}
		for row, err := range store.Rows(ctx, c.table, partition, nil, nil) {
			if err == nil {
				_, err = c.apply(ctx, store.Batch{Partition: partition, Set: []store.Row{{Key: row.Key}}})
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
