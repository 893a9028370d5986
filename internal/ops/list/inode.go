package list

import (
	"crypto/sha256"
	"encoding/binary"
	"math"

	"nlda/internal/catalog"
)

// inodeOf returns an entry's Info.Inode and Info.Generation. Users may keep inode numbers, so the rule must not change.
//
// The files of one put get consecutive numbers from a random start. Among a billion files that makes a clash far less likely than a hash
// of each would, and a program that sorts by inode number reads the files in the order of their data.
func inodeOf(e *catalog.Entry) (inode, generation uint64) {
	const put = 16 // the bytes of a version that come before its count
	identity, count := e.Version[:put], binary.BigEndian.Uint64(e.Version[put:])
	if e.IsDir() {
		identity, count = e.Dir[:], 0
	} else if e.Linked { // a get, too, makes separate files of links that a chmod has set apart
		identity = e.AppendAttrs(identity[:put:put])
	}
	sum := sha256.Sum256(identity)
	// Some programs take the number to be signed.
	return (binary.BigEndian.Uint64(sum[:]) + count) & math.MaxInt64, binary.BigEndian.Uint64(sum[8:])
}
