// Package format defines the values that describe files, both in the catalog and inside stripes: ids, entries, pieces, recovery
// records, snapshot records and positions. It does no I/O on a store. docs/format.md describes the bytes.
package format

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/host/posix"
	"nlda/stripe"
)

// Limits of what an entry can hold.
const (
	MaxName   = 255
	MaxDepth  = 1024
	MaxXattrs = 256 << 10 // names and values of one file, together
)

// Time is a time stamp with the whole range that a file system can give.
type Time struct {
	_    struct{} `cbor:",toarray"`
	Sec  int64
	Nsec int64
}

// TimeOf converts a time.
func TimeOf(t time.Time) Time { return Time{Sec: t.Unix(), Nsec: int64(t.Nanosecond())} }

// Time converts it back.
func (t Time) Time() time.Time { return time.Unix(t.Sec, t.Nsec) }

// Stamp shows, together with the size and the mtime, that a local file is still the one that was stored. Unlike the mtime, the
// ctime cannot be set back by a program.
type Stamp struct {
	_     struct{} `cbor:",toarray"`
	Inode uint64
	CTime Time
}

// Entry is a name in a directory, and all that is known of the file behind it.
type Entry struct {
	Name    string            `cbor:"1,keyasint"`
	Mode    uint32            `cbor:"2,keyasint"` // st_mode, with the type
	UID     uint32            `cbor:"3,keyasint,omitzero"`
	GID     uint32            `cbor:"4,keyasint,omitzero"`
	MTime   Time              `cbor:"5,keyasint"`
	Xattrs  map[string][]byte `cbor:"6,keyasint,omitempty"`
	Version Version           `cbor:"7,keyasint"`
	Origin  stripe.ID         `cbor:"8,keyasint"` // the stripe that holds this entry's recovery record
	Source  Stamp             `cbor:"9,keyasint,omitzero"`
	Linked  bool              `cbor:"10,keyasint,omitzero"` // the file had other names

	Dir    ID     `cbor:"11,keyasint,omitzero"`
	Target string `cbor:"12,keyasint,omitzero"`

	Size   int64  `cbor:"13,keyasint,omitzero"`
	Holes  int64  `cbor:"14,keyasint,omitzero"` // the part of Size that is not stored
	SHA256 []byte `cbor:"15,keyasint,omitempty"`
	// A file with data has either one piece, here, or a list of them.
	Piece  *Piece `cbor:"16,keyasint,omitzero"`
	List   ID     `cbor:"17,keyasint,omitzero"`
	Pieces int64  `cbor:"18,keyasint,omitzero"`

	// Progress is set on the checkpoint of an unfinished put, which only a later put can see.
	Progress *Progress `cbor:"19,keyasint,omitzero"`
	// Trashed is when the entry was removed or replaced, in Unix nanoseconds. Tag distinguishes it from other entries of the same
	// name in the trash.
	Trashed int64   `cbor:"20,keyasint,omitzero"`
	Tag     [8]byte `cbor:"21,keyasint,omitzero"`
	// Purging marks a directory in the trash that is being destroyed, and can no longer be undeleted.
	Purging bool `cbor:"22,keyasint,omitzero"`

	Terms Terms `cbor:"23,keyasint,omitzero"`
	// Given is set, in format 2 only, while a chmod or a chown in the archive has changed the mode or the group.
	Given Given `cbor:"24,keyasint,omitzero"`
}

// Given is the mode and the group that an entry had before a chmod or a chown, or would have from a later put alone.
type Given struct {
	_         struct{} `cbor:",toarray"`
	Mode, GID uint32
	// Made says that they are a directory's that may never have had a local original.
	Made bool
}

// Terms are the quotas and the lifetime of a directory and all below it. Zero is no limit.
type Terms struct {
	Bytes int64 `cbor:"1,keyasint,omitzero"`
	Files int64 `cbor:"2,keyasint,omitzero"`
	Ends  int64 `cbor:"3,keyasint,omitzero"` // Unix seconds
}

// Ended reports whether the directory's lifetime is over.
func (t Terms) Ended() bool { return t.Ends != 0 && t.Ends <= time.Now().Unix() }

// InTrash returns a copy of the entry for the trash.
func (e *Entry) InTrash() *Entry {
	trashed := *e
	trashed.Trashed = time.Now().UnixNano()
	rand.Read(trashed.Tag[:])
	return &trashed
}

// Renamed returns a copy of the entry that is not in the trash, under a name.
func (e *Entry) Renamed(name string) *Entry {
	renamed := *e
	renamed.Name, renamed.Trashed, renamed.Tag = name, 0, [8]byte{}
	return &renamed
}

// Is reports whether two entries stand for one directory, or for one version of a file.
func (e *Entry) Is(o *Entry) bool { return e.Dir == o.Dir && (e.IsDir() || e.Version == o.Version) }

// Progress says how far a put of a file has come.
type Progress struct {
	End  int64  `cbor:"1,keyasint"`
	Hash []byte `cbor:"2,keyasint,omitempty"` // the state of SHA-256 there
	// Start is where the pieces begin, if it is a part.
	Start int64 `cbor:"3,keyasint,omitzero"`
}

// Type returns the file type, as one of posix's constants.
func (e *Entry) Type() uint32 { return e.Mode & posix.TypeMask }

// IsDir reports whether the entry is a directory.
func (e *Entry) IsDir() bool { return e.Type() == posix.TypeDir }

// SameAttrs reports whether two entries have the same type, mode, owner, mtime and extended attributes.
func (e *Entry) SameAttrs(o *Entry) bool {
	return e.Mode == o.Mode && e.UID == o.UID && e.GID == o.GID && e.MTime == o.MTime &&
		maps.EqualFunc(e.Xattrs, o.Xattrs, bytes.Equal)
}

// AppendAttrs appends an encoding of all that SameAttrs compares.
func (e *Entry) AppendAttrs(to []byte) []byte {
	to = fmt.Appendf(to, "%o %d %d %d %d", e.Mode, e.UID, e.GID, e.MTime.Sec, e.MTime.Nsec)
	for _, name := range slices.Sorted(maps.Keys(e.Xattrs)) {
		to = fmt.Appendf(to, " %x=%x", name, e.Xattrs[name])
	}
	return to
}

// SameSource reports whether two entries were read from the same local file, with no change to it in between, and have the same
// owner. The owner is compared so that nobody can pass off a file as another user's. The permissions are not, so that a chmod in
// the archive does not cause the file to be stored again.
func (e *Entry) SameSource(o *Entry) bool {
	return e.Source != (Stamp{}) && e.Source == o.Source && e.Size == o.Size && e.MTime == o.MTime && e.Type() == o.Type() && e.UID == o.UID
}

// XattrSize returns an upper bound on the encoded size of the extended attributes.
func (e *Entry) XattrSize() (n int) {
	for name, value := range e.Xattrs {
		n += len(name) + len(value) + 8
	}
	return n
}

// Marshal encodes the entry, unsealed.
func (e *Entry) Marshal() []byte { return encoding.Encode(e) }

// UnmarshalEntry decodes the entry at the start of data.
func UnmarshalEntry(data []byte) (e *Entry, rest []byte, err error) {
	return encoding.Decode[Entry](data)
}

// CheckName says why a name cannot be in a directory, if so.
func CheckName(name string) error {
	switch {
	case len(name) > MaxName:
		return fmt.Errorf("a name of %d bytes is past the limit of %d", len(name), MaxName)
	case name == "" || name == "." || name == "..":
		return fmt.Errorf("%q cannot be a name", name)
	case strings.ContainsAny(name, "/\x00"):
		return errors.New("a name cannot hold a slash or a zero byte")
	}
	return nil
}

// Validate returns an error if the fields are out of range or contradict each other.
func (e *Entry) Validate() error {
	if err := CheckName(e.Name); err != nil {
		return err
	}
	listed := e.List != ID{}
	switch t := e.Type(); {
	case t != posix.TypeFile && t != posix.TypeDir && t != posix.TypeSymlink && t != posix.TypeFIFO:
		return fmt.Errorf("unknown file type %#o", t)
	case e.IsDir() != (e.Dir != ID{}) || (t == posix.TypeSymlink) != (e.Target != "") || t != posix.TypeFile && e.Size != 0:
		return errors.New("the fields do not fit the file type")
	case e.Holes < 0 || e.Holes > e.Size || e.Pieces < 0 || len(e.SHA256) != 0 && len(e.SHA256) != 32:
		return errors.New("a size is out of range")
	case listed != (e.Pieces > 0) || listed && e.Piece != nil || !listed && e.Piece == nil && e.Holes != e.Size:
		return errors.New("the pieces do not fit the size")
	case e.Piece != nil && (e.Piece.Start != 0 || e.Piece.End != e.Size):
		return errors.New("the only piece is not the whole file")
	case e.Piece != nil:
		return e.Piece.Validate()
	}
	return nil
}

// Item is an entry, a checkpoint or something in the trash, and the directory that it is in.
type Item struct {
	Dir   ID     `cbor:"1,keyasint"`
	Entry *Entry `cbor:"2,keyasint"`
}

// Validate returns an error if the fields are out of range or contradict each other.
func (it *Item) Validate() error {
	if it.Entry == nil {
		return errors.New("an item has no entry")
	}
	return it.Entry.Validate()
}

// Marshal encodes the item, unsealed.
func (it Item) Marshal() []byte { return encoding.Encode(&it) }

// UnmarshalItem decodes the item at the start of data.
func UnmarshalItem(data []byte) (it *Item, rest []byte, err error) {
	return encoding.Decode[Item](data)
}
