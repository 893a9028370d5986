package spill

import (
	"encoding/gob"
	"io"
	"math"
	"os"
	"sync"
)

// Pipe carries values, in order, from one goroutine to another that may be far behind. What does not fit in memory waits in an
// unnamed file in TMPDIR. When that is full too, or cannot be written, Send waits for the receiver. T must suit encoding/gob.
type Pipe[T any] struct {
	fileLimit int64

	mu      sync.Mutex
	changed sync.Cond
	room    int
	memory  []weighed[T] // these are older than those in file
	file    *overflow
	closed  bool
}

type weighed[T any] struct {
	value  *T
	weight int
}

// overflow is the file of a Pipe.
type overflow struct {
	*os.File
	encoder *gob.Encoder
	decoder *gob.Decoder
	size    int64
	count   int  // of the values that are whole and not yet read
	full    bool // nothing more may be written
}

// NewPipe returns a pipe that keeps values up to a weight of room in memory, and about fileLimit bytes more in its file.
func NewPipe[T any](room int, fileLimit int64) *Pipe[T] {
	p := &Pipe[T]{room: room, fileLimit: fileLimit}
	p.changed.L = &p.mu
	return p
}

// Send adds a value, which the sender must not change afterwards. It returns false if the pipe is closed.
func (p *Pipe[T]) Send(value *T, weight int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	defer p.changed.Broadcast()
	for ; !p.closed; p.changed.Wait() {
		if p.file == nil && (p.room >= weight || len(p.memory) == 0) {
			p.memory, p.room = append(p.memory, weighed[T]{value, weight}), p.room-weight
			return true
		}
		if p.spill(value) {
			return true
		}
	}
	return false
}

func (p *Pipe[T]) spill(value *T) bool {
	if p.file == nil && p.fileLimit > 0 {
		p.file = newOverflow()
	}
	f := p.file
	if f != nil && !f.full && f.encoder.Encode(value) == nil {
		f.count, f.full = f.count+1, f.size >= p.fileLimit
		return true
	}
	if f != nil && f.count > 0 {
		f.full = true
	} else {
		p.dropFile()
		p.fileLimit = 0 // there is no space for a file
	}
	return false
}

// newOverflow returns nil if no file can be made.
func newOverflow() *overflow {
	file, err := os.CreateTemp("", "fta-")
	if err != nil {
		return nil
	}
	_ = os.Remove(file.Name()) // at worst it stays in TMPDIR
	f := &overflow{File: file, decoder: gob.NewDecoder(io.NewSectionReader(unending{file}, 0, math.MaxInt64))}
	f.encoder = gob.NewEncoder(f)
	return f
}

func (f *overflow) Write(data []byte) (int, error) {
	f.size += int64(len(data))
	return f.File.Write(data)
}

// unending reads a file that is still growing. It hides the end of the file from a reader that has got some bytes, since a
// buffered reader would remember it.
type unending struct{ *os.File }

func (u unending) ReadAt(buf []byte, offset int64) (int, error) {
	n, err := u.File.ReadAt(buf, offset)
	if n > 0 {
		return n, nil
	}
	return 0, err
}

// Receive returns the next value. It returns nil once the pipe is closed and empty.
func (p *Pipe[T]) Receive() (*T, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	defer p.changed.Broadcast()
	for len(p.memory) == 0 && p.file == nil {
		if p.closed {
			return nil, nil
		}
		p.changed.Wait()
	}
	if len(p.memory) > 0 {
		first := p.memory[0]
		p.memory[0], p.memory, p.room = weighed[T]{}, p.memory[1:], p.room+first.weight
		return first.value, nil
	}
	value := new(T)
	err := p.file.decoder.Decode(value)
	if p.file.count--; p.file.count == 0 {
		p.dropFile()
	}
	return value, explain(err)
}

// CloseSend tells the receiver that no more values will come.
func (p *Pipe[T]) CloseSend() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	p.changed.Broadcast()
}

// Close drops the values that are left, and makes Send return false.
func (p *Pipe[T]) Close() {
	p.CloseSend()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.memory = nil
	p.dropFile()
}

func (p *Pipe[T]) dropFile() {
	if p.file != nil {
		_ = p.file.Close() // its contents are not wanted
		p.file = nil
	}
}
