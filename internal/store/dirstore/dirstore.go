// Package dirstore is the embedded store.Shards: a directory for each disk, and a file for each shard.
package dirstore

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"nlda/internal/host/posix"
	"nlda/internal/kernel/crc32c"
	"nlda/internal/store"
)

// surveyAge is how long Survey reuses its last result. Writes and failed reads check the disk's label themselves.
const surveyAge = 5 * time.Second

// Store implements store.Shards. A system call cannot be cancelled, so only the kernel's time-outs, and not the context,
// limit the wait for a disk that hangs.
type Store struct {
	fs    FS
	disks map[store.DiskID]*disk
	// writing bounds the shards that are open for writing, so that a shortage of descriptors is not blamed on disks.
	writing   semaphore
	perDevice sync.Map // maps a device number to its semaphore

	mu       sync.Mutex
	survey   *survey
	surveyed time.Time
}

// Open returns the store on the given disks, whether or not they are there.
func Open(fsys FS, archive string, disks []Disk) *Store {
	s := &Store{fs: fsys, disks: make(map[store.DiskID]*disk, len(disks)), writing: make(semaphore, posix.Descriptors(4, 512))}
	for _, d := range disks {
		s.disks[d.ID] = &disk{Disk: d, label: label(archive, d.ID), semaphore: sync.OnceValue(func() semaphore { return s.semaphoreOf(d.Path) })}
	}
	return s
}

// semaphore limits how many operations run at a time.
type semaphore chan struct{}

// semaphoreOf returns the semaphore that limits how many shards are copied to or from a path's device at a time. Each real
// disk has its own. Directories that only stand for disks share one, since hundreds of threads would otherwise push each
// other's data out of the cache.
func (s *Store) semaphoreOf(path string) semaphore {
	st, _ := posix.StatPath(path) // disks that are not there share device 0
	shared, _ := s.perDevice.LoadOrStore(st.Inode.Device, make(semaphore, max(2, runtime.GOMAXPROCS(0))))
	g, _ := shared.(semaphore)
	return g
}

// acquire waits for a free slot, and returns the function that releases it, which may be called more than once.
func (s semaphore) acquire() (release func()) {
	s <- struct{}{}
	return sync.OnceFunc(func() { <-s })
}

// Close implements store.Shards.
func (s *Store) Close() error { return nil }

// survey lists the disks in order of id. In this store a shard always stays on the disk that it was written to.
type survey struct {
	list []store.Disk
	byID map[store.DiskID]store.Disk
}

func (s *survey) Disks() []store.Disk { return s.list }

func (s *survey) Holder(at store.Location) store.Disk {
	if d, ok := s.byID[at.Disk]; ok {
		return d
	}
	return store.Disk{ID: at.Disk, Reason: "it is not in the config"}
}

// Survey implements store.Shards.
func (s *Store) Survey(ctx context.Context) (store.Survey, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.surveyed) > surveyAge {
		s.survey = &survey{byID: map[store.DiskID]store.Disk{}}
		for _, d := range s.disks {
			seen := store.Disk{ID: d.ID, Host: d.Host, Weight: d.Weight, State: store.Up}
			if err := d.check(); err != nil {
				seen.State, seen.Reason = store.Down, strings.TrimPrefix(err.Error(), store.ErrDiskDown.Error()+": ")
			}
			s.survey.list, s.survey.byID[d.ID] = append(s.survey.list, seen), seen
		}
		slices.SortFunc(s.survey.list, func(a, b store.Disk) int { return cmp.Compare(a.ID, b.ID) })
		s.surveyed = time.Now()
	}
	return s.survey, ctx.Err()
}

func (s *Store) disk(ctx context.Context, id store.DiskID) (*disk, error) {
	d := s.disks[id]
	if d == nil {
		return nil, fmt.Errorf("%w: it is not in the config", store.ErrDiskDown)
	}
	return d, ctx.Err()
}

// mounted is like disk, but also checks the label. It is for operations that must not act on an empty mount point, or on
// another disk that is mounted there.
func (s *Store) mounted(ctx context.Context, id store.DiskID) (*disk, error) {
	d, err := s.disk(ctx, id)
	if err != nil {
		return nil, err
	}
	return d, d.check()
}

// Write implements store.Shards.
func (s *Store) Write(ctx context.Context, id store.DiskID, name store.ShardName, data []byte) (store.Location, error) {
	d, err := s.disk(ctx, id)
	if err == nil {
		err = s.write(d, name, data)
	}
	switch {
	case errors.Is(err, fs.ErrExist):
		err = store.ErrExists
	case posix.IsFull(err):
		err = fmt.Errorf("%w: %w", store.ErrFull, err)
	}
	return store.Location{Disk: id}, err
}

func (s *Store) write(d *disk, name store.ShardName, data []byte) error {
	defer s.writing.acquire()()
	release := d.semaphore().acquire()
	defer release()
	if err := d.check(); err != nil {
		return err
	}
	path := d.path(name)
	dir := filepath.Dir(path)
	if err := s.fs.Mkdir(dir); err == nil {
		d.synced[name.Stripe[0]].Store(false)
	} else if !errors.Is(err, fs.ErrExist) {
		return err
	}
	f, err := s.fs.Create(path)
	if err != nil {
		return err
	}
	if _, err = f.Write(data); err == nil {
		release() // syncs are faster when many run at once
		err = f.Sync()
	}
	named := f.SyncCoversPath()
	closeErr := f.Close()
	if err = cmp.Or(err, closeErr); err == nil && !named {
		err = s.syncPath(d, name)
	}
	if err != nil {
		_ = s.fs.Remove(path) // no record will point at it, so at worst it takes up room
	}
	return err
}

// syncPath makes the names on the way to a shard durable.
func (s *Store) syncPath(d *disk, name store.ShardName) error {
	err := s.fs.SyncDir(filepath.Dir(d.path(name)))
	if synced := &d.synced[name.Stripe[0]]; err == nil && !synced.Load() {
		err = s.fs.SyncDir(d.Path)
		synced.Store(err == nil)
	}
	return err
}

// Read implements store.Shards.
func (s *Store) Read(ctx context.Context, at store.Location, name store.ShardName, offset int64, buf []byte) (n int, err error) {
	err = s.read(ctx, at, name, func(f *os.File) error {
		n, err = f.ReadAt(buf, offset)
		return err
	})
	return n, err
}

// Size implements store.Shards.
func (s *Store) Size(ctx context.Context, at store.Location, name store.ShardName) (size int64, err error) {
	err = s.read(ctx, at, name, func(f *os.File) error {
		info, err := f.Stat()
		if err != nil {
			return err
		} else if !info.Mode().IsRegular() {
			return syscall.EISDIR
		}
		size = info.Size()
		return nil
	})
	return size, err
}

// chunkSize is how much of a shard Checksums reads at a time. With small reads, a hard disk would seek to other work in between.
const chunkSize = 1 << 20

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// Checksums implements store.Shards.
func (s *Store) Checksums(ctx context.Context, at store.Location, name store.ShardName, blockSize int) (sums []uint32, err error) {
	err = s.read(ctx, at, name, func(f *os.File) error {
		memory, _ := chunks.Get().(*[chunkSize]byte)
		defer chunks.Put(memory)
		chunk := memory[:chunkSize/blockSize*blockSize]
		for offset := int64(0); ; offset += int64(len(chunk)) {
			n, err := f.ReadAt(chunk, offset)
			for block := range slices.Chunk(chunk[:n-n%blockSize], blockSize) {
				sums = append(sums, crc32c.Checksum(block))
			}
			if err != nil {
				return err
			}
		}
	})
	return sums, err
}

// read calls use on a shard's file, and translates a failure into the errors of package store. io.EOF is not a failure.
func (s *Store) read(ctx context.Context, at store.Location, name store.ShardName, use func(*os.File) error) error {
	d, err := s.disk(ctx, at.Disk)
	if err != nil {
		return err
	}
	defer d.semaphore().acquire()()
	f, err := os.OpenFile(d.path(name), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err == nil {
		defer f.Close()
		if err = use(f); err == nil || errors.Is(err, io.EOF) {
			return nil
		}
	}
	if down := d.check(); down != nil {
		return down
	}
	var errno syscall.Errno
	errors.As(err, &errno)
	switch errno {
	case syscall.ENOENT, syscall.ENOTDIR:
		return store.ErrNotFound
	case syscall.EIO, syscall.EBADMSG, syscall.EUCLEAN, syscall.EISDIR, syscall.ESPIPE:
		return fmt.Errorf("%w: %w", store.ErrDamaged, errno)
	default:
		return err
	}
}

// Delete implements store.Shards.
func (s *Store) Delete(ctx context.Context, at store.Location, name store.ShardName) error {
	d, err := s.mounted(ctx, at.Disk)
	if err != nil {
		return err
	}
	path := d.path(name)
	if err = s.fs.Remove(path); err == nil {
		err = s.fs.SyncDir(filepath.Dir(path))
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// List implements store.Shards. It holds the names of one subdirectory at a time, a 256th of the disk.
func (s *Store) List(ctx context.Context, id store.DiskID) iter.Seq2[store.ShardInfo, error] {
	return func(yield func(store.ShardInfo, error) bool) {
		d, err := s.mounted(ctx, id)
		var subs []fs.DirEntry
		if err == nil {
			subs, err = os.ReadDir(d.Path)
		}
		for i := 0; i < len(subs) && err == nil; i++ {
			var found []store.ShardInfo
			if sub, notHex := hex.DecodeString(subs[i].Name()); notHex == nil && len(sub) == 1 {
				found, err = d.list(sub[0])
			}
			err = cmp.Or(err, ctx.Err())
			for _, info := range found {
				if !yield(info, nil) {
					return
				}
			}
		}
		if err == nil {
			err = d.check() // a disk that went away meanwhile would have looked empty
		}
		if err != nil {
			yield(store.ShardInfo{}, err)
		}
	}
}

func (d *disk) list(sub byte) (found []store.ShardInfo, err error) {
	files, err := os.ReadDir(filepath.Join(d.Path, hex.EncodeToString([]byte{sub})))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, file := range files {
		name, ok := store.ParseShardName(file.Name())
		if !ok || name.Stripe[0] != sub {
			continue
		}
		if info, err := file.Info(); err == nil {
			found = append(found, store.ShardInfo{Name: name, Location: store.Location{Disk: d.ID}, Size: info.Size()})
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return found, nil
}
