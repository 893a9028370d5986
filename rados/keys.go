package rados

import (
	"encoding/binary"
	"sync"
)

// key is a number whose text, as an object's locator or its name, decides the object's placement group.
type key uint32

func (k key) digits() (text [8]byte) {
	const ones = 0x0101010101010101
	x := uint64(k) // spread to a nibble in each byte
	x = (x | x<<16) & 0x0000ffff0000ffff
	x = (x | x<<8) & 0x00ff00ff00ff00ff
	x = (x | x<<4) & (0x0f * ones)
	letters := (x + 6*ones) >> 4 & ones
	binary.BigEndian.PutUint64(text[:], x+'0'*ones+letters*('a'-'0'-10))
	return text
}

func (k key) String() string {
	text := k.digits()
	return string(text[:])
}

// keyBatch is how many keys differ only in their last two digits.
const keyBatch = 256

// keyHasher hashes the keys of one namespace. Ceph hashes the namespace and then the key, so the first part is done only once.
type keyHasher struct {
	state  hashState // after the whole blocks before the key
	rest   string    // the other bytes before the key
	length uint32    // of the whole text
	// steps has, for each key of a batch, how much its tail exceeds that of the first key. It is the same for all batches.
	steps [keyBatch]hashTail
}

// hashTail is the words of the one or two blocks that hold a key.
type hashTail [2]words

func newKeyHasher(namespace string) *keyHasher {
	if namespace != "" {
		namespace += "\x1f"
	}
	h := &keyHasher{rest: namespace[len(namespace)-len(namespace)%hashBlock:], length: uint32(len(namespace) + len(key(0).digits()))}
	h.state, _ = hashBlocks([]byte(namespace))
	first := h.tail(0)
	for k := range h.steps {
		tail := h.tail(key(k))
		h.steps[k] = hashTail{tail[0].minus(first[0]), tail[1].minus(first[1])}
	}
	return h
}

func (h *keyHasher) twoBlocks() bool { return len(h.rest)+len(key(0).digits()) >= hashBlock }

func (h *keyHasher) tail(k key) hashTail {
	var text [2 * hashBlock]byte
	digits := k.digits()
	copy(text[copy(text[:], h.rest):], digits[:])
	if h.twoBlocks() {
		return hashTail{wordsOf(text[:]), lastBlock(wordsOf(text[hashBlock:]), h.length)}
	}
	return hashTail{lastBlock(wordsOf(text[:]), h.length)}
}

func (h *keyHasher) hash(k key) uint32 {
	tail := h.tail(k)
	state := h.state.plus(tail[0]).mixed()
	if h.twoBlocks() {
		state = state.plus(tail[1]).mixed()
	}
	return state.c
}

// groupsFrom returns the groups of a batch of keys, several times quicker than hash would. first must be a multiple of keyBatch.
func (h *keyHasher) groupsFrom(first key, groups int) (batch [keyBatch]int32) {
	var states [keyBatch]hashState
	tail := h.tail(first)
	start := h.state.plus(tail[0])
	for i := range states {
		states[i] = start.plus(h.steps[i][0])
	}
	mix(states[:])
	if h.twoBlocks() {
		for i := range states {
			states[i] = states[i].plus(tail[1]).plus(h.steps[i][1])
		}
		mix(states[:])
	}
	mask := hashMask(groups)
	for i := range states {
		batch[i] = int32(maskedGroup(states[i].c, mask, groups))
	}
	return batch
}

// firstKeys finds the first key that falls in each group of a namespace. Finding them all takes a dozen hashes for each group, so
// it looks only as far as it must, and remembers what it has passed. It is safe for concurrent use.
type firstKeys struct {
	hasher *keyHasher

	mu sync.Mutex
	// afterFirst has one more than each group's first key, or zero if that is not below next. It is for one number of groups.
	afterFirst []key
	next       key
}

func newFirstKeys(namespace string) *firstKeys { return &firstKeys{hasher: newKeyHasher(namespace)} }

// of returns the first key of a group, in a pool with the given number of groups.
func (f *firstKeys) of(group, groups int) key {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.afterFirst) != groups {
		f.afterFirst, f.next = make([]key, groups), 0
	}
	for f.afterFirst[group] == 0 {
		for _, n := range f.hasher.groupsFrom(f.next, groups) {
			f.next++
			if f.afterFirst[n] == 0 {
				f.afterFirst[n] = f.next
			}
		}
	}
	return f.afterFirst[group] - 1
}
