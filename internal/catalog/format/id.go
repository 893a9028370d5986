package format

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"time"
)

// ID names a directory or a piece list. It is random, and says nothing about the name.
type ID [16]byte

// RootID is the root directory.
var RootID = ID{15: 1}

// SystemID is the system directory, which is outside the tree and holds the archive's own files.
var SystemID = ID{15: 2}

// SystemPath stands for the system directory in recovery records. It is not absolute, so no other directory can have this path.
const SystemPath = "system"

// NewID returns a random ID.
func NewID() (id ID) {
	rand.Read(id[:])
	return id
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// ParseID is the reverse of String.
func ParseID(digits string) (id ID, ok bool) {
	raw, _ := hex.DecodeString(digits)
	copy(id[:], raw)
	return id, id.String() == digits
}

// DerivedID returns an id for a directory or a list that is the same each time a rebuild is run.
func DerivedID(parent ID, name string, version Version) ID {
	sum := sha256.Sum256(slices.Concat(parent[:], version[:], []byte(name)))
	return ID(sum[:len(ID{})])
}

// Version identifies one stored state of a file: the time its put began, a random number, and a count. Entries that
// share one are hard links. In byte order, versions follow the order of the data in the stripes.
type Version [24]byte

// FirstVersion returns the version with which a put starts. Each of its files takes the next one.
func FirstVersion() (v Version) {
	binary.BigEndian.PutUint64(v[:], uint64(time.Now().UnixNano()))
	rand.Read(v[8:16])
	return v
}

// Next returns the version after v in the same put.
func (v Version) Next() Version {
	binary.BigEndian.PutUint64(v[16:], binary.BigEndian.Uint64(v[16:])+1)
	return v
}

// After returns the version that follows v. If v sorts before old's version, as after a clock was set back, it returns a new
// version that sorts after it instead, because a rebuild keeps the file with the later version.
func (v Version) After(old *Entry) Version {
	if old != nil && bytes.Compare(v[:], old.Version[:]) < 0 {
		v = FirstVersion().With(v.Tag())
		binary.BigEndian.PutUint64(v[:], binary.BigEndian.Uint64(old.Version[:])+1)
	}
	return v.Next()
}

// Tag marks the versions that one job has stored. It is the first four bytes of a version's count, and is zero outside a job.
type Tag [4]byte

// Tag returns the version's tag.
func (v Version) Tag() Tag { return Tag(v[16:20]) }

// With returns the version with a tag.
func (v Version) With(tag Tag) Version {
	copy(v[16:], tag[:])
	return v
}

// Time returns when the version's put began.
func (v Version) Time() time.Time { return time.Unix(0, int64(binary.BigEndian.Uint64(v[:]))) }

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
