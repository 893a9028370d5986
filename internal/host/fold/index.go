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
// Nearly every name is the first with its key, so those are packed tightly, which keeps a directory of a million in memory.
// The rest, and all that come once the room is used up, go to a map that moves to disk.
type Index struct {
	room  *int
	used  int
	first map[uint64]int // by the hash of a key, where its first name starts in names
	names []byte         // each followed by a slash
	rest  *spill.Map     // names in the same form, by key
}

var seed = maphash.MakeSeed()

// NewIndex returns an empty index. It takes bytes of memory from room, which several can share, and Close gives them back.
func NewIndex(room *int) *Index {
	return &Index{room: room, first: map[uint64]int{}, rest: spill.NewMap(restInMemory)}
}

// Add enters a name, which has no slash, unless it is there already. It first asks apart about each name with the same Key, in
// the order in which those were added. If apart returns an error, so does Add, and the name stays out.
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
	rest, err := x.rest.Get("/" + key) // since a key can be empty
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
