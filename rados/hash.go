package rados

import (
	"encoding/binary"
	"encoding/hex"
	"math/bits"
)

// hashName is how Ceph hashes an object's name: Bob Jenkins's hash of 1996, which it calls rjenkins. Computing it here
// saves asking a monitor about each key. Every process checks one result against a monitor's before it relies on it.
func hashName(name []byte) uint32 {
	const goldenRatio = 0x9e3779b9
	a, b, c := uint32(goldenRatio), uint32(goldenRatio), uint32(0)
	length := uint32(len(name))
	for last := false; !last; {
		var block [12]byte
		n := copy(block[:], name)
		name, last = name[n:], n < len(block)
		third := binary.LittleEndian.Uint32(block[8:])
		if last {
			third = third<<8 + length
		}
		a, b, c = a+binary.LittleEndian.Uint32(block[:]), b+binary.LittleEndian.Uint32(block[4:]), c+third
		for _, shift := range [3][3]int{{13, 8, 13}, {12, 16, 5}, {3, 10, 15}} {
			a = (a - b - c) ^ c>>shift[0]
			b = (b - c - a) ^ a<<shift[1]
			c = (c - a - b) ^ b>>shift[2]
		}
	}
	return c
}

// key is a number whose text, as an object's locator or its name, decides the object's placement group.
type key uint32

func (k key) appendText(text []byte) []byte {
	var raw [4]byte
	binary.BigEndian.PutUint32(raw[:], uint32(k))
	return hex.AppendEncode(text, raw[:])
}

func (k key) String() string { return string(k.appendText(nil)) }

func (k key) hash(namespace string) uint32 {
	text := make([]byte, 0, 64)
	if namespace != "" {
		text = append(append(text, namespace...), 0x1f)
	}
	return hashName(k.appendText(text))
}

// groupOf returns the placement group of a hash. If the number of groups is not a power of two, some groups get a double share.
func groupOf(hash uint32, groups int) int {
	mask := uint32(1)<<bits.Len(uint(groups-1)) - 1
	if int(hash&mask) >= groups {
		mask >>= 1
	}
	return int(hash & mask)
}

// firstKeys returns the first key that falls in each group.
func firstKeys(namespace string, groups int) []key {
	keys, found := make([]key, groups), make([]bool, groups)
	for k, left := key(0), groups; left > 0; k++ {
		if n := groupOf(k.hash(namespace), groups); !found[n] {
			keys[n], found[n] = k, true
			left--
		}
	}
	return keys
}
