package stripe

import (
	"iter"
	"math/bits"
)

// ShardSet is a set of shard indexes. The zero value is empty.
type ShardSet struct{ words [MaxShards / 64]uint64 }

// Add puts a shard in the set.
func (s *ShardSet) Add(shard int) { s.words[shard/64] |= 1 << (shard % 64) }

// Remove takes a shard out of the set.
func (s *ShardSet) Remove(shard int) { s.words[shard/64] &^= 1 << (shard % 64) }

// Has reports whether a shard is in the set.
func (s *ShardSet) Has(shard int) bool { return s.words[shard/64]&(1<<(shard%64)) != 0 }

// Len returns the number of shards in the set.
func (s *ShardSet) Len() int {
	n := 0
	for _, word := range s.words {
		n += bits.OnesCount64(word)
	}
	return n
}

// Contains reports whether every shard of other is in the set.
func (s *ShardSet) Contains(other ShardSet) bool {
	for i, word := range other.words {
		if word&^s.words[i] != 0 {
			return false
		}
	}
	return true
}

// All yields the shards in ascending order.
func (s *ShardSet) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, word := range s.words {
			for ; word != 0; word &= word - 1 {
				if !yield(i*64 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}
