package memstore

import (
	"bytes"
	"context"
	"hash/crc32"
	"iter"
	"slices"

	"nlda/internal/store"
)

// Shards implements store.Shards. It is one process's view of the disks, which has only those that the process knows of.
type Shards struct {
	disks *Disks
	known []store.Disk
	knows map[store.DiskID]bool
}

// Open returns a view of some disks. Their states do not matter.
func (d *Disks) Open(known []store.Disk) *Shards {
	s := &Shards{d, known, make(map[store.DiskID]bool, len(known))}
	for _, disk := range known {
		s.knows[disk.ID] = true
	}
	return s
}

// Close implements store.Shards.
func (s *Shards) Close() error { return nil }

type survey []store.Disk

func (s survey) Disks() []store.Disk { return s }

func (s survey) Holder(at store.Location) store.Disk {
	for _, d := range s {
		if d.ID == at.Disk {
			return d
		}
	}
	return store.Disk{ID: at.Disk, Reason: "it is not in the config"}
}

// Survey implements store.Shards.
func (s *Shards) Survey(ctx context.Context) (store.Survey, error) {
	seen := slices.Clone(s.known)
	for i := range seen {
		s.disks.locked(seen[i].ID, func(k *disk) {
			seen[i].State = store.Up
			if k.down {
				seen[i].State, seen[i].Reason = store.Down, "it does not answer"
			}
		})
	}
	return survey(seen), ctx.Err()
}

// on calls use with a disk that is within reach.
func (s *Shards) on(ctx context.Context, id store.DiskID, use func(*disk) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	err := store.ErrDiskDown
	if s.knows[id] {
		s.disks.locked(id, func(k *disk) {
			if !k.down {
				err = use(k)
			}
		})
	}
	return err
}

// Write implements store.Shards.
func (s *Shards) Write(ctx context.Context, id store.DiskID, name store.ShardName, data []byte) (store.Location, error) {
	return store.Location{Disk: id}, s.on(ctx, id, func(k *disk) error {
		if _, exists := k.shards[name]; exists {
			return store.ErrExists
		} else if k.full {
			return store.ErrFull
		}
		k.shards[name] = bytes.Clone(data)
		return nil
	})
}

func (s *Shards) read(ctx context.Context, at store.Location, name store.ShardName, use func(data []byte)) error {
	return s.on(ctx, at.Disk, func(k *disk) error {
		data, exists := k.shards[name]
		if !exists {
			return store.ErrNotFound
		} else if len(data) == 0 {
			return store.ErrDamaged
		}
		use(data)
		return nil
	})
}

// Read implements store.Shards.
func (s *Shards) Read(ctx context.Context, at store.Location, name store.ShardName, offset int64, buf []byte) (n int, err error) {
	err = s.read(ctx, at, name, func(data []byte) { n = copy(buf, data[min(offset, int64(len(data))):]) })
	return n, err
}

// Size implements store.Shards.
func (s *Shards) Size(ctx context.Context, at store.Location, name store.ShardName) (size int64, err error) {
	err = s.read(ctx, at, name, func(data []byte) { size = int64(len(data)) })
	return size, err
}

// Checksums implements store.Shards.
func (s *Shards) Checksums(ctx context.Context, at store.Location, name store.ShardName, blockSize int) (sums []uint32, err error) {
	err = s.read(ctx, at, name, func(data []byte) {
		for ; len(data) >= blockSize; data = data[blockSize:] {
			sums = append(sums, crc32.Checksum(data[:blockSize], crc32.MakeTable(crc32.Castagnoli)))
		}
	})
	return sums, err
}

// Delete implements store.Shards.
func (s *Shards) Delete(ctx context.Context, at store.Location, name store.ShardName) error {
	return s.on(ctx, at.Disk, func(k *disk) error {
		delete(k.shards, name)
		return nil
	})
}

// List implements store.Shards.
func (s *Shards) List(ctx context.Context, id store.DiskID) iter.Seq2[store.ShardInfo, error] {
	return func(yield func(store.ShardInfo, error) bool) {
		var found []store.ShardInfo
		err := s.on(ctx, id, func(k *disk) error {
			for name, data := range k.shards {
				found = append(found, store.ShardInfo{Name: name, Location: store.Location{Disk: id}, Size: int64(len(data))})
			}
			return nil
		})
		yieldAll(found, err, yield)
	}
}

// NotePlaces implements store.Notes. Each disk is a place.
func (s *Shards) NotePlaces(ctx context.Context) ([]store.NotePlace, error) {
	now, err := s.Survey(ctx)
	places := make([]store.NotePlace, len(s.known))
	for i, d := range s.known {
		places[i].Disk = d.ID
	}
	return store.AcrossHosts(now, places), err
}

// ReadNotes implements store.Notes.
func (s *Shards) ReadNotes(ctx context.Context, at store.NotePlace) (notes []string, err error) {
	err = s.on(ctx, at.Disk, func(k *disk) error {
		notes = slices.Clone(k.notes)
		return nil
	})
	return notes, err
}

// AddNote implements store.Notes.
func (s *Shards) AddNote(ctx context.Context, at store.NotePlace, note string, remove []string) error {
	return s.on(ctx, at.Disk, func(k *disk) error {
		k.notes = append(slices.DeleteFunc(k.notes, func(old string) bool { return old == note || slices.Contains(remove, old) }), note)
		return nil
	})
}
