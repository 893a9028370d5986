package jobstore

import (
	"errors"

	"nlda/internal/catalog/format"
)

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
	Local string        `cbor:"1,keyasint,omitzero"`
	Path  string        `cbor:"2,keyasint"`
	Dir   *format.Entry `cbor:"3,keyasint"`
	Names []string      `cbor:"4,keyasint"`
	As    []string      `cbor:"5,keyasint"`
}

// UnitFile is an archived file, and its path below the local destination.
type UnitFile struct {
	Path  string        `cbor:"1,keyasint"`
	Local string        `cbor:"2,keyasint"`
	Entry *format.Entry `cbor:"3,keyasint"`
	Flags uint8         `cbor:"4,keyasint,omitzero"`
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

// Validate accepts any value.
func (*Names) Validate() error { return nil }

// Validate accepts any value.
func (*Log) Validate() error { return nil }

// Validate returns an error if the fields are out of range or contradict each other.
func (u *Unit) Validate() error {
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
