package archivefs

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"nlda/internal/stripes/stripeio"
)

const (
	chunkSize = 1 << 20
	// maxStreams is how many places in one open file can be read in order at once.
	maxStreams = 8
	// nearReads is how far apart two reads may be, in lengths of a read, and still count as in order. The kernel sends several at once.
	nearReads = 4
	// minWindow is the least that is fetched ahead at once.
	minWindow = 128 << 10
	// A stream that has not been read for stalledTime loses its chunks to one that needs them, and after idleTime it loses them anyway.
	stalledTime, idleTime = 2 * time.Second, time.Minute
)

// cache has the data that has been fetched ahead of the reads, for all files of an FS. It drops what has been read: the kernel keeps
// that for a mount, and a program that wants it again can keep it itself.
type cache struct {
	mu sync.Mutex
	// memory never makes a request wait, since used does not pass limit. Both count chunks.
	memory      *stripeio.Pool
	limit, used int
	// holders are the streams that have chunks.
	holders map[*stream]bool
	// sweep is pending as long as memory may have any.
	sweep  *time.Timer
	closed bool
}

// stream is a run of reads of one file, each of which has followed on from the last. The cache's mutex guards it.
type stream struct {
	// The reads have come up to pos, and had run bytes in all.
	pos, run int64
	lastRead time.Time
	// chunks have no gaps between them. lastWindow is the length of the last fetch.
	chunks     []*chunk
	lastWindow int64
	// planning says that a read is about to begin the next fetch.
	planning bool
}

// chunk is a part of a file that is being fetched ahead, or has been.
type chunk struct {
	offset int64
	data   []byte
	// ready is closed once the fetch has done with the chunk. filled says whether data then has the file's bytes.
	ready  chan struct{}
	filled bool
	// users counts the stream, the fetch and the reads that have the chunk. The cache's mutex guards it.
	users int
	fetch *fetch
}

func (c *chunk) end() int64 { return c.offset + int64(len(c.data)) }

// fetch is one call that fills some chunks. The cache's mutex guards it.
type fetch struct {
	cancel context.CancelFunc
	// awaited counts the chunks that are not ready, and that a stream or a read still has. If the last of them is dropped, the call is
	// cancelled. One that has filled its chunks is left to end, since it may be healing the stripe.
	awaited int
}

func newCache(bytes int64) *cache {
	limit := int(bytes / chunkSize)
	return &cache{memory: stripeio.NewPool(limit * chunkSize), limit: limit, holders: map[*stream]bool{}}
}

func (c *cache) bytes() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return int64(c.used) * chunkSize
}

// end returns the offset up to which the stream has fetched or read.
func (s *stream) end() int64 {
	if len(s.chunks) == 0 {
		return s.pos
	}
	return max(s.pos, s.chunks[len(s.chunks)-1].end())
}

// streamFor returns the stream that a read goes on with, and whether the read follows on from it or only falls within its chunks. If
// there is none, it begins one.
func (c *cache) streamFor(f *File, offset, length int64) (_ *stream, follows bool) {
	if i := slices.IndexFunc(f.streams, func(s *stream) bool { return max(offset-s.pos, s.pos-offset) <= nearReads*length }); i >= 0 {
		return f.streams[i], true
	}
	for _, s := range f.streams {
		if len(s.chunks) > 0 && s.chunks[0].offset <= offset && offset < s.end() {
			return s, false
		}
	}
	if len(f.streams) == maxStreams {
		// Random reads must not push out the stream of a reader that goes in order.
		least := slices.MinFunc(f.streams, func(a, b *stream) int {
			return cmp.Or(cmp.Compare(a.liveRun(), b.liveRun()), a.lastRead.Compare(b.lastRead))
		})
		c.drop(least, len(least.chunks))
		f.streams = slices.DeleteFunc(f.streams, func(s *stream) bool { return s == least })
	}
	s := &stream{pos: offset + length}
	f.streams = append(f.streams, s)
	return s, false
}

func (s *stream) liveRun() int64 {
	if time.Since(s.lastRead) > stalledTime {
		return 0
	}
	return s.run
}

// window is a range that a stream should fetch next. The fetch may end sooner, at the end of a piece.
type window struct {
	stream         *stream
	offset, length int64
}

// begin notes a read. It returns the chunks that overlap it, which the caller must release. If it also returns a window, the caller must
// pass that to claim.
func (c *cache) begin(f *File, offset, length int64) (held []*chunk, next *window) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || f.closed.Load() {
		return nil, nil
	}
	s, follows := c.streamFor(f, offset, length)
	s.lastRead = time.Now()
	if follows {
		s.run += length
	}
	s.pos = max(s.pos, offset+length)
	for _, k := range s.chunks {
		if k.offset >= offset+length {
			break
		} else if k.end() > offset {
			k.users++
			held = append(held, k)
		}
	}
	passed := 0
	for passed < len(s.chunks) && s.chunks[passed].end() <= s.pos-min(nearReads*length, s.run) {
		passed++
	}
	c.drop(s, passed)
	if follows {
		next = c.nextWindow(s, f.info.Size)
	}
	return held, next
}

// nextWindow decides whether a stream should fetch more. It keeps one window ahead while it fetches another. A window is at most half
// of what has been read in order, so a reader that stops has wasted no more than it has used. Streams share the cache evenly.
func (c *cache) nextWindow(s *stream, size int64) *window {
	sharers := len(c.holders)
	if !c.holders[s] {
		sharers++
	}
	length := min(max(s.run/2, minWindow), max(int64(c.limit/sharers/2), 1)*chunkSize)
	ahead := s.end() - s.pos
	if s.planning || c.limit == 0 || s.end() >= size || ahead > 0 && ahead >= min(length, max(s.lastWindow, manyDisks)) {
		return nil
	}
	s.planning = true
	return &window{s, s.end(), min(length, size-s.end())}
}

// claim adds chunks for a window to its stream, as far as there is memory. If there are any, it calls start with the cache locked. That
// must begin a fetch, which must finish each chunk.
func (c *cache) claim(f *File, w *window, start func([]*chunk) context.CancelFunc) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := w.stream
	s.planning = false
	if c.closed || f.closed.Load() || !slices.Contains(f.streams, s) || w.offset+w.length <= s.pos {
		return
	}
	if n := len(s.chunks); n > 0 && s.chunks[n-1].end() != w.offset { // the reads have gone past them
		c.drop(s, n)
	}
	c.makeRoom(int((w.length + chunkSize - 1) / chunkSize))
	call := new(fetch)
	var chunks []*chunk
	for at, end := w.offset, w.offset+w.length; at < end && c.used < c.limit; at += chunkSize {
		mem, err := c.memory.Get(context.Background(), chunkSize)
		if err != nil { // the reads fetch for themselves
			break
		}
		c.used++
		chunks = append(chunks, &chunk{offset: at, data: mem[:min(chunkSize, end-at)], ready: make(chan struct{}), users: 2, fetch: call})
	}
	if len(chunks) == 0 {
		return
	}
	s.chunks, s.lastWindow, c.holders[s] = append(s.chunks, chunks...), chunks[len(chunks)-1].end()-w.offset, true
	call.awaited, call.cancel = len(chunks), start(chunks)
	if c.sweep == nil {
		c.sweep = time.AfterFunc(idleTime, c.dropIdle)
	}
}

// makeRoom drops the chunks of stalled streams until so many are free, or no such stream is left.
func (c *cache) makeRoom(chunks int) {
	for s := range c.holders {
		if c.used+chunks <= c.limit {
			return
		} else if time.Since(s.lastRead) > stalledTime && s.chunks[0].isReady() { // or else its reader is waiting
			c.drop(s, len(s.chunks))
		}
	}
}

func (c *chunk) isReady() bool {
	select {
	case <-c.ready:
		return true
	default:
		return false
	}
}

// dropIdle gives the memory of idle streams back to the system.
func (c *cache) dropIdle() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for s := range c.holders {
		if time.Since(s.lastRead) > idleTime {
			c.drop(s, len(s.chunks))
		}
	}
	c.memory.Close()
	c.sweep = nil
	if c.used > 0 && !c.closed {
		c.sweep = time.AfterFunc(idleTime, c.dropIdle)
	}
}

// drop takes a stream's first n chunks from it.
func (c *cache) drop(s *stream, n int) {
	for i, k := range s.chunks[:n] {
		c.unuse(k)
		s.chunks[i] = nil
	}
	s.chunks = s.chunks[n:]
	if len(s.chunks) == 0 {
		delete(c.holders, s)
	}
}

func (c *cache) unuse(k *chunk) {
	k.users--
	if k.users == 1 && !k.isReady() { // only the fetch has it
		k.fetch.awaited--
		if k.fetch.awaited == 0 {
			k.fetch.cancel()
		}
	}
	if k.users == 0 {
		c.memory.Put(k.data[:chunkSize])
		c.used--
		if c.closed {
			c.memory.Close()
		}
	}
}

// release ends a read's use of some chunks.
func (c *cache) release(chunks []*chunk) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range chunks {
		c.unuse(k)
	}
}

// finish ends a fetch's use of a chunk.
func (c *cache) finish(k *chunk, filled bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if k.users > 1 {
		k.fetch.awaited--
	}
	k.filled = filled
	close(k.ready)
	c.unuse(k)
}

// forget drops all that has been fetched for a file.
func (c *cache) forget(f *File) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range f.streams {
		c.drop(s, len(s.chunks))
	}
	f.streams = nil
}

// close drops all chunks. No fetch begins after it, and the memory of each chunk is freed as soon as its last user has done with it.
func (c *cache) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	for s := range c.holders {
		c.drop(s, len(s.chunks))
	}
	if c.sweep != nil {
		c.sweep.Stop()
	}
	c.memory.Close()
}
