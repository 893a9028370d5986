package rados

import (
	"encoding/binary"
	"math/bits"
)

// hashName is how Ceph hashes an object's name: Bob Jenkins's hash of 1996, which it calls rjenkins. Computing it here
// saves asking a monitor about each key. Every process checks one result against a monitor's before it relies on it.
func hashName(name []byte) uint32 {
	state, rest := hashBlocks(name)
	return state.plus(lastBlock(rest, uint32(len(name)))).mixed().c
}

// hashBlock is how many bytes the hash takes in at a time.
const hashBlock = 12

// words is a block, as the hash reads it.
type words struct{ x, y, z uint32 }

func wordsOf(block []byte) words {
	return words{binary.LittleEndian.Uint32(block), binary.LittleEndian.Uint32(block[4:]), binary.LittleEndian.Uint32(block[8:])}
}

func (w words) minus(v words) words { return words{w.x - v.x, w.y - v.y, w.z - v.z} }

// lastBlock puts the length of a text into its last block, which is never full.
func lastBlock(w words, length uint32) words { return words{w.x, w.y, w.z<<8 + length} }

type hashState struct{ a, b, c uint32 }

// hashBlocks returns the state after the whole blocks of a text, and the rest of the text as words, padded with zeros.
func hashBlocks(text []byte) (state hashState, rest words) {
	const goldenRatio = 0x9e3779b9
	for state = (hashState{goldenRatio, goldenRatio, 0}); ; text = text[hashBlock:] {
		var block [hashBlock]byte
		n := copy(block[:], text)
		rest = wordsOf(block[:])
		if n < hashBlock {
			return state, rest
		}
		state = state.plus(rest).mixed()
	}
}

// plus adds the three words of a block. The state must then be mixed.
func (s hashState) plus(w words) hashState { return hashState{s.a + w.x, s.b + w.y, s.c + w.z} }

func (s hashState) mixed() hashState {
	one := [1]hashState{s}
	mix(one[:])
	return one[0]
}

// mix mixes many states in one loop, so that the processor can work on several at once.
func mix(states []hashState) {
	for i, s := range states {
		a, b, c := s.a, s.b, s.c
		a = (a - b - c) ^ c>>13
		b = (b - c - a) ^ a<<8
		c = (c - a - b) ^ b>>13
		a = (a - b - c) ^ c>>12
		b = (b - c - a) ^ a<<16
		c = (c - a - b) ^ b>>5
		a = (a - b - c) ^ c>>3
		b = (b - c - a) ^ a<<10
		c = (c - a - b) ^ b>>15
		states[i] = hashState{a, b, c}
	}
}

// hashWidth returns how many of a hash's low bits decide its group.
func hashWidth(groups int) int { return bits.Len(uint(groups - 1)) }

// groupOf returns the placement group of a hash. If the number of groups is not a power of two, some groups get a double share.
func groupOf(hash uint32, groups int) int { return maskedGroup(hash, hashMask(groups), groups) }

func hashMask(groups int) uint32 { return 1<<hashWidth(groups) - 1 }

func maskedGroup(hash, mask uint32, groups int) int {
	if int(hash&mask) >= groups {
		mask >>= 1
	}
	return int(hash & mask)
}
