package simulation

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/store"
)

var (
	errTable = fault.Errorf(fault.Unavailable, "the catalog has not answered in time")
	errDisk  = fmt.Errorf("%w: it has not answered in time", store.ErrDiskDown)
)

// faultyTable is a table as one process reaches it.
type faultyTable struct {
	store.Table
	p *process
}

func (t faultyTable) read(ctx context.Context, name string, about func() string, do func(context.Context) error) error {
	return t.p.call(ctx, storeCall{name: name, failure: errTable, about: about, do: do})
}

func (t faultyTable) Get(ctx context.Context, partition string, keys ...[]byte) (values [][]byte, err error) {
	err = t.read(ctx, "get", func() string { return fmt.Sprintf("%.10s %s", partition, showKey(keys[0])) }, func(ctx context.Context) error {
		values, err = t.Table.Get(ctx, partition, keys...)
		return err
	})
	if err != nil {
		return nil, err
	}
	return values, nil
}

func (t faultyTable) Scan(ctx context.Context, partition string, from, to []byte) (rows []store.Row, err error) {
	about := func() string { return fmt.Sprintf("%.10s from %s, %d rows", partition, showKey(from), len(rows)) }
	err = t.read(ctx, "scan", about, func(ctx context.Context) error {
		rows, err = t.Table.Scan(ctx, partition, from, to)
		return err
	})
	if err != nil {
		return nil, err
	}
	return rows, nil
}

// Apply makes a call for each batch, in any order.
func (t faultyTable) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	applied := make([]bool, len(batches))
	for _, i := range rand.Perm(len(batches)) {
		b := batches[i]
		err := t.p.call(ctx, storeCall{
			name: "apply", class: plan.RowWrite, failure: errTable,
			about: func() string { return fmt.Sprintf("%.10s %s, %t", b.Partition, showRows(b.Set), applied[i]) },
			do: func(ctx context.Context) error {
				done, err := t.Table.Apply(ctx, b)
				applied[i] = err == nil && done[0]
				return err
			},
			detach: func(bool) func(context.Context) error {
				kept := store.Batch{Partition: b.Partition, If: cloneRows(b.If), Set: cloneRows(b.Set)}
				return func(ctx context.Context) error {
					_, err := t.Table.Apply(ctx, kept)
					return err
				}
			},
		})
		if err != nil {
			return nil, err
		}
	}
	return applied, nil
}

func (t faultyTable) Partitions(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return listed(func(do func(context.Context) error) error {
		return t.read(ctx, "partitions", func() string { return prefix }, do)
	}, func(ctx context.Context) iter.Seq2[string, error] { return t.Table.Partitions(ctx, prefix) })
}

// listed makes a listing in one call, and yields its items in any order.
func listed[T string | store.ShardInfo](call func(do func(context.Context) error) error, list func(context.Context) iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var items []T
		err := call(func(ctx context.Context) error {
			for item, err := range list(ctx) {
				if err != nil {
					return err
				}
				items = append(items, item)
			}
			return nil
		})
		rand.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
		if err != nil { // a listing can fail part of the way
			items = items[:len(items)/2]
		}
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
		if err != nil {
			var none T
			yield(none, err)
		}
	}
}

func cloneRows(rows []store.Row) []store.Row {
	rows = slices.Clone(rows)
	for i, r := range rows {
		rows[i] = store.Row{Key: bytes.Clone(r.Key), Value: bytes.Clone(r.Value)}
	}
	return rows
}

func showKey(key []byte) string {
	switch {
	case !bytes.ContainsFunc(key, func(c rune) bool { return c <= ' ' || c > '~' }):
		return string(key)
	case len(key)%8 == 1: // a letter for the row's kind comes first
		return fmt.Sprintf("%c:%.3x", key[0], key[1:])
	}
	return fmt.Sprintf("%.3x", key)
}

func showRows(rows []store.Row) string {
	var words []string
	for _, r := range rows {
		sign := "+"
		if r.Value == nil {
			sign = "-"
		}
		words = append(words, sign+showKey(r.Key))
	}
	return strings.Join(words, " ")
}

// faultyShards is a shard store as one process reaches it. A survey takes no time and never fails, since the stores cache it.
type faultyShards struct {
	store.Shards
	p *process
}

func aboutShard(disk store.DiskID, name store.ShardName) func() string {
	return func() string { return fmt.Sprintf("%x.%d.%x on %s", name.Stripe[:3], name.Index, name.Copy, disk) }
}

func (s faultyShards) read(ctx context.Context, name string, about func() string, do func(context.Context) error) error {
	return s.p.call(ctx, storeCall{name: name, failure: errDisk, about: about, do: do})
}

func (s faultyShards) Write(ctx context.Context, disk store.DiskID, name store.ShardName, data []byte) (at store.Location, err error) {
	at.Disk = disk
	s.p.locked(func() { s.p.wrote = append(s.p.wrote, name) })
	err = s.p.call(ctx, storeCall{
		name: "write", class: plan.ShardWrite, failure: errDisk, about: aboutShard(disk, name),
		do: func(ctx context.Context) error {
			at, err = s.Shards.Write(ctx, disk, name, data)
			return err
		},
		detach: func(torn bool) func(context.Context) error {
			kept := bytes.Clone(data)
			if torn {
				kept = kept[:1+rand.IntN(len(kept))]
			}
			return func(ctx context.Context) error {
				_, err := s.Shards.Write(ctx, disk, name, kept)
				return err
			}
		},
	})
	return at, err
}

func (s faultyShards) Read(ctx context.Context, at store.Location, name store.ShardName, offset int64, buf []byte) (n int, err error) {
	err = s.read(ctx, "read", aboutShard(at.Disk, name), func(ctx context.Context) error {
		n, err = s.Shards.Read(ctx, at, name, offset, buf)
		return err
	})
	if err != nil {
		return 0, err
	}
	return n, nil
}

func (s faultyShards) Size(ctx context.Context, at store.Location, name store.ShardName) (size int64, err error) {
	err = s.read(ctx, "size", aboutShard(at.Disk, name), func(ctx context.Context) error {
		size, err = s.Shards.Size(ctx, at, name)
		return err
	})
	if err != nil {
		return 0, err
	}
	return size, nil
}

func (s faultyShards) Checksums(ctx context.Context, at store.Location, name store.ShardName, blockSize int) (sums []uint32, err error) {
	err = s.read(ctx, "checksums", aboutShard(at.Disk, name), func(ctx context.Context) error {
		sums, err = s.Shards.Checksums(ctx, at, name, blockSize)
		return err
	})
	if err != nil {
		return nil, err
	}
	return sums, nil
}

func (s faultyShards) Delete(ctx context.Context, at store.Location, name store.ShardName) error {
	do := func(ctx context.Context) error { return s.p.deleteShard(ctx, s.Shards, at, name) }
	return s.p.call(ctx, storeCall{
		name: "delete", class: plan.ShardWrite, failure: errDisk, about: aboutShard(at.Disk, name), do: do,
		detach: func(bool) func(context.Context) error { return do },
	})
}

func (s faultyShards) List(ctx context.Context, disk store.DiskID) iter.Seq2[store.ShardInfo, error] {
	return listed(func(do func(context.Context) error) error {
		return s.read(ctx, "list", func() string { return string(disk) }, do)
	}, func(ctx context.Context) iter.Seq2[store.ShardInfo, error] { return s.Shards.List(ctx, disk) })
}

func (s faultyShards) ReadNotes(ctx context.Context, at store.NotePlace) (notes []string, err error) {
	err = s.read(ctx, "notes", func() string { return fmt.Sprint(notes, " on ", at.Disk) }, func(ctx context.Context) error {
		notes, err = s.Shards.ReadNotes(ctx, at)
		return err
	})
	if err != nil {
		return nil, err
	}
	return notes, nil
}

func (s faultyShards) AddNote(ctx context.Context, at store.NotePlace, note string, remove []string) error {
	do := func(ctx context.Context) error { return s.Shards.AddNote(ctx, at, note, remove) }
	return s.p.call(ctx, storeCall{
		name: "add-note", failure: errDisk, about: func() string { return fmt.Sprint(note, " on ", at.Disk) }, do: do,
		detach: func(bool) func(context.Context) error { return do },
	})
}
