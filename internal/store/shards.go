// Package store defines the two interfaces that a back end provides: a store of shards, and a table for the catalog. All
// other code works through them, and so is the same for every back end. Package storetest checks an implementation.
//
// All methods are safe for concurrent use, also by several processes. A write is durable when it returns nil; after
// an error it may or may not have happened. No method touches a buffer after it has returned.
package store

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"
)

var (
	// ErrNotFound means that a disk answered and does not have the shard.
	ErrNotFound = errors.New("no such shard")
	// ErrExists means that a shard was written before.
	ErrExists = errors.New("the shard exists")
	// ErrDamaged means that a disk answered and cannot read the shard's bytes.
	ErrDamaged = errors.New("the shard is unreadable")
	// ErrDiskDown means that a disk did not answer. What it holds may come back.
	ErrDiskDown = errors.New("the disk is down")
	// ErrFull means that there is no room.
	ErrFull = errors.New("no space left")
)

// DiskID names a disk for as long as the archive lives.
type DiskID string

// DiskState says whether a disk's shards can be read.
type DiskState uint8

// The states of a disk.
const (
	Down DiskState = iota // out of reach, and may come back
	Up
	Lost // gone for good
)

func (s DiskState) String() string { return [...]string{Down: "down", Up: "up", Lost: "lost"}[s] }

// Disk is a unit of storage that fails on its own.
type Disk struct {
	ID     DiskID
	Host   string  // disks of one host fail together
	Domain string  // hosts of one domain, such as a rack, may fail together too; empty if there are no domains
	Weight float64 // its share of new shards; 0 for none
	State  DiskState
	Reason string // why it is not up
}

// Survey is the state of the disks at one moment.
type Survey interface {
	// Disks returns every disk, in a fixed order. The caller must not change the result.
	Disks() []Disk
	// Holder returns the disk that has a shard now, which differs from the disk in the Location if the store has moved the
	// shard. The State in the result applies to that shard, since a disk that is up can still have shards that are
	// unreachable or lost.
	Holder(Location) Disk
}

// ShardName identifies one write of one shard.
type ShardName struct {
	Stripe [16]byte
	Index  uint8
	// Copy is 0 for the first write of a shard. Each later write draws a random number, so that no name is written twice.
	Copy uint32
}

func (n ShardName) String() string { return fmt.Sprintf("%x.%03d.%08x", n.Stripe, n.Index, n.Copy) }

// ParseShardName is the inverse of String.
func ParseShardName(text string) (name ShardName, ok bool) {
	parts := strings.Split(text, ".")
	if len(parts) != 3 {
		return name, false
	}
	// Whatever does not parse also fails the comparison at the end.
	stripe, _ := hex.DecodeString(parts[0])
	index, _ := strconv.ParseUint(parts[1], 10, 8)
	number, _ := strconv.ParseUint(parts[2], 16, 32)
	copy(name.Stripe[:], stripe)
	name.Index, name.Copy = uint8(index), uint32(number)
	return name, name.String() == text
}

// Location says where a shard is.
type Location struct {
	Disk DiskID // the disk that the shard was written to
	// Slot is whatever else the store needs to find the shard, such as the key that steered it to its disk.
	Slot uint64
}

// ShardInfo describes a stored shard.
type ShardInfo struct {
	Name     ShardName
	Location Location
	Size     int64
}

// Shards holds write-once blobs, each on a disk that the writer chooses.
type Shards interface {
	// Survey returns the state of the disks, which may be a few seconds old. It is cheap enough to call for each stripe.
	Survey(ctx context.Context) (Survey, error)

	// Write stores a new shard. A crash may leave a part of it.
	Write(ctx context.Context, disk DiskID, name ShardName, data []byte) (Location, error)

	// Read fills buf from offset. It returns less, with no error, if the shard ends first.
	Read(ctx context.Context, at Location, name ShardName, offset int64, buf []byte) (int, error)

	// Size returns the length of a shard. It reads none of its bytes, and so spares a hard disk that seek.
	Size(ctx context.Context, at Location, name ShardName) (int64, error)

	// Checksums returns the CRC32C of each whole block of the shard, computed as near to the disk as possible.
	Checksums(ctx context.Context, at Location, name ShardName, blockSize int) ([]uint32, error)

	// Delete removes a shard. It succeeds if the shard does not exist.
	Delete(ctx context.Context, at Location, name ShardName) error

	// List yields the shards on a disk, in any order.
	List(ctx context.Context, disk DiskID) iter.Seq2[ShardInfo, error]

	Notes
	Close() error
}
