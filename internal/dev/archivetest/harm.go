package archivetest

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"

	"nlda/internal/catalog"
	"nlda/internal/dev/treetest"
)

// Records returns the catalog's stripe records.
func (s *Site) Records() (all []*catalog.Stripe) {
	for record, err := range s.Catalog().Stripes(s.T.Context()) {
		treetest.Must(s.T, err)
		all = append(all, record)
	}
	return all
}

// ShardPath returns the local path of a shard.
func (s *Site) ShardPath(record *catalog.Stripe, index int) string {
	at, name := record.Address(index)
	return s.At(filepath.Join("archive/disks", string(at.Disk), name.String()[:2], name.String()))
}

// Harms has the ways to damage a shard, by name. Each function takes the shard's bytes and those of another shard, and returns the
// new contents of the shard's file, or nil to delete it.
var Harms = map[string]func(shard, other []byte, blockSize int) []byte{
	"missing":   func(_, _ []byte, _ int) []byte { return nil },
	"empty":     func(_, _ []byte, _ int) []byte { return []byte{} },
	"truncated": func(shard, _ []byte, size int) []byte { return shard[:size-1] },
	"flipped":   func(shard, _ []byte, size int) []byte { shard[size/2] ^= 4; return shard },
	"header":    func(shard, _ []byte, _ int) []byte { shard[30] ^= 4; return shard },
	"swapped":   func(_, other []byte, _ int) []byte { return other },
	"forged": func(shard, _ []byte, size int) []byte {
		shard[100] ^= 4
		binary.LittleEndian.PutUint32(shard[size-4:], crc32.Checksum(shard[60:size-4], crc32.MakeTable(crc32.Castagnoli)))
		return shard
	},
}

// Harm damages some shards of a stripe, in one of the ways that Harms names.
func (s *Site) Harm(how string, record *catalog.Stripe, other int, shards ...int) {
	for _, index := range shards {
		path := s.ShardPath(record, index)
		shard, err := os.ReadFile(path)
		treetest.Must(s.T, err)
		otherShard, err := os.ReadFile(s.ShardPath(record, other))
		treetest.Must(s.T, errors.Join(err, os.Remove(path)))
		if left := Harms[how](shard, otherShard, record.BlockSize); left != nil {
			treetest.Write(s.T, path, left)
		}
	}
}
