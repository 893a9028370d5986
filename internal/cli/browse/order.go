package browse

import (
	"cmp"
	"context"
	"encoding/binary"

	"nlda/fta"
)

// Order is how ls sorts. Entries that tie stay as they were listed, and with the zero Order all do.
type Order struct {
	ByTime  bool // the newest first
	BySize  bool // the largest first
	Reverse bool
}

// Apply calls visit, in this order, for the entries that list gives. If list fails, it still visits what that has given.
func (o Order) Apply(ctx context.Context, list func(func(fta.Trashed) error) error, visit func(fta.Trashed) error) error {
	if o == (Order{}) {
		return list(visit)
	}
	all := newSorter()
	defer all.close()
	listErr := list(func(t fta.Trashed) error { return all.add(o.key(t.Info, all.nextKey()), t) })
	visitErr := all.each(ctx, visit)
	return cmp.Or(listErr, visitErr)
}

func (o Order) key(info fta.Info, tie []byte) (key []byte) {
	switch {
	case o.ByTime:
		key = appendFalling(appendFalling(key, info.ModTime.Unix()), int64(info.ModTime.Nanosecond()))
	case o.BySize:
		key = appendFalling(key, info.Size)
	}
	key = append(key, tie...)
	if o.Reverse { // which works because all keys have one length
		for i := range key {
			key[i] = ^key[i]
		}
	}
	return key
}

// appendFalling appends eight bytes that sort the earlier, the larger n is.
func appendFalling(key []byte, n int64) []byte {
	return binary.BigEndian.AppendUint64(key, ^(uint64(n) ^ 1<<63))
}
