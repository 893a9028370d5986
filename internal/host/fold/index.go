package fold

import (
	"bytes"
	"hash/maphash"
	"slices"
	"strings"

	"nlda/internal/base/spill"
)

const (
	// slotSize is roughly what an entry of Index.first costs in memory.
	slotSize = 32
	// restInMemory is small, since few directories have any names beyond the first of each key.
	restInMemory = 256 << 10
)

// Index holds any number of names, and finds them by Key. It is not safe for concurrent use.
//
// Nearly every name is the first with its key. Those names are packed tightly, so that a directory of a million names fits
// in memory. Later names with the same key, and all names that are added once the memory is used up, go to a map that
// spills to disk.
type Index struct {
	room  *int
	used  int
	first map[uint64]int // by the hash of a key, where its first name starts in names
	names []byte         // each followed by a slash
	rest  *spill.Map     // names in the same form, by key
}

var seed = maphash.MakeSeed()

// NewIndex returns an empty index. room is a budget of memory in bytes, which several indexes can share. The index
// subtracts what it uses, and Close adds that back.
func NewIndex(room *int) *Index {
	return &Index{room: room, first: map[uint64]int{}, rest: spill.NewMap(restInMemory)}
}

// Add adds a name, which must have no slash, unless the index has it already. It first calls apart for each other name with
// the same Key, in the order in which those were added. If apart returns an error, Add returns it and does not add the
// name.
func (x *Index) Add(name string, apart func(other string) error) error {
	key := Key(name)
	hash, cost := maphash.String(seed, key), len(name)+slotSize
	var alike []string
	at, taken := x.first[hash]
	if taken {
		if first, _, _ := bytes.Cut(x.names[at:], []byte("/")); Key(string(first)) == key {
			alike = append(alike, string(first))
		}
	}
	rest, err := x.rest.Get("/" + key) // the prefix is there because a spill.Map takes no empty key
	if err != nil {
		return err
	}
	alike = append(alike, strings.FieldsFunc(string(rest), func(r rune) bool { return r == '/' })...)
	if slices.Contains(alike, name) {
		return nil
	}
	for _, other := range alike {
		if err := apart(other); err != nil {
			return err
		}
	}
	if taken || rest != nil || *x.room < cost {
		return x.rest.Put("/"+key, append(rest, name+"/"...))
	}
	x.first[hash], x.names = len(x.names), append(append(x.names, name...), '/')
	x.used, *x.room = x.used+cost, *x.room-cost
	return nil
}

// Close frees the index.
func (x *Index) Close() {
	*x.room += x.used
	x.used, x.first, x.names = 0, nil, nil
	x.rest.Close()
}
