package gpu

import (
	"bytes"
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"nlda/cryptex"
	"nlda/internal/base/dma"
	"nlda/internal/dev/gputest"
	"nlda/internal/dev/treetest"
	"nlda/stripe"
)

var must = treetest.Must

func TestMain(m *testing.M) { treetest.Main(m) }

// anyGPUs sets up a test that runs on real GPUs too. With simulated ones it also checks, at the end, how they were left.
func anyGPUs(t *testing.T) {
	if !gputest.Real() {
		sim := gputest.Load(t, 2)
		t.Cleanup(func() { leftClean(t, sim) })
	}
}

func leftClean(t *testing.T, sim *gputest.State) {
	t.Helper()
	if live, unwiped, misuses := sim.Live.Load(), sim.Unwiped.Load(), sim.Misuses.Load(); live != 0 || unwiped != 0 || misuses != 0 {
		t.Errorf("%d things were not freed, %d were not wiped, and %d calls broke the rules", live, unwiped, misuses)
	}
}

// brief has a self-test that costs the simulated GPU little, for tests that start it many times.
func brief() settings {
	s := defaults()
	s.trials = []stripe.Layout{layout(2, 1, 4096, 1)}
	return s
}

// watched is a codec and its warnings.
type watched struct {
	*Codec
	mu       sync.Mutex
	warnings []string
}

func tryOpen(mode Mode, s settings) (w *watched, err error) {
	w = new(watched)
	w.Codec, err = open(mode, func(err error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.warnings = append(w.warnings, err.Error())
	}, s)
	return w, err
}

func mustOpen(t *testing.T, mode Mode, s settings) *watched {
	t.Helper()
	w, err := tryOpen(mode, s)
	must(t, err)
	return w
}

func (w *watched) warned() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Join(w.warnings, "\n")
}

// neverFailed keeps the CPU from passing a test in a GPU's place.
func (w *watched) neverFailed(t rapid.TB) {
	t.Helper()
	if s := w.Status(); s.Fallbacks != 0 || s.Stripes == 0 || w.warned() != "" {
		t.Fatalf("%+v, and warnings: %s", s, w.warned())
	}
}

func layout(k, m, blockSize, rows int) stripe.Layout {
	return stripe.Layout{DataShards: k, ParityShards: m, BlockSize: blockSize, Rows: rows}
}

// sample is a stripe before and after the CPU has encoded it.
type sample struct {
	stripe.Label
	key           *cryptex.StripeKey
	plain, stored []byte
	// foreign keeps the stripe in memory that a GPU cannot reach, as a program outside the archive would.
	foreign bool
}

// reachable has the memory that has been offered to GPUs and is not in use, by its size. It is never unmapped.
var reachable = struct {
	sync.Mutex
	idle map[int][][]byte
}{idle: map[int][][]byte{}}

// copyOf returns memory with some contents, and the function that gives it back.
func (s *sample) copyOf(contents []byte) (memory []byte, release func()) {
	if s.foreign {
		return bytes.Clone(contents), func() {}
	}
	size := 1 << bits.Len(uint(len(contents)))
	reachable.Lock()
	defer reachable.Unlock()
	if idle := slices.DeleteFunc(reachable.idle[size], dma.IsSpoilt); len(idle) > 0 {
		memory, reachable.idle[size] = idle[len(idle)-1], idle[:len(idle)-1]
	} else {
		var err error
		if memory, err = unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err != nil {
			panic(err)
		}
		reachable.idle[size] = nil
		_ = unix.Madvise(memory, unix.MADV_HUGEPAGE) // as the archive's pool does
		dma.Offer(memory)
	}
	return append(memory[:0], contents...), func() {
		reachable.Lock()
		defer reachable.Unlock()
		reachable.idle[size] = append(reachable.idle[size], memory)
	}
}

func newSample(t rapid.TB, l stripe.Layout) *sample {
	ring := cryptex.NewKeyring()
	s := &sample{Label: stripe.Label{Archive: ring.Archive(), ID: stripe.NewID(), Key: ring.Current(), Layout: l}}
	s.plain = treetest.Bytes("plain", l.BufferSize())
	s.stored = bytes.Clone(s.plain)
	var err error
	if s.key, err = s.DeriveKey(ring); err == nil {
		err = stripe.CPU().Encode(stripe.NewBuffer(s.stored, l), s.Label, s.key)
	}
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// encode fails the test if the codec succeeds with any byte of the memory unlike the CPU's.
func (s *sample) encode(t rapid.TB, c stripe.Codec) error {
	t.Helper()
	memory, release := s.copyOf(s.plain)
	defer release()
	err := c.Encode(stripe.NewBuffer(memory, s.Layout), s.Label, s.key)
	if err == nil && !bytes.Equal(memory, s.stored) {
		t.Errorf("%+v is encoded wrongly", s.Layout)
	}
	return err
}

// read is what a reader has of a sample, and the part of its stream that it wants.
type read struct {
	*sample
	buffer     *stripe.Buffer
	have, want []stripe.ShardSet
	offset, n  int
	release    func()
}

// without returns a read of the whole stream that lacks, in each row, the shards that lost gives.
func (s *sample) without(lost func(row int) []int) *read {
	l := s.Layout
	memory, release := s.copyOf(s.stored)
	r := &read{sample: s, buffer: stripe.NewBuffer(memory, l), release: release, have: make([]stripe.ShardSet, l.Rows)}
	for row := range r.have {
		gone := lost(row)
		for shard := range l.Shards() {
			if slices.Contains(gone, shard) {
				clear(r.buffer.Blocks(shard, row, 1))
			} else {
				r.have[row].Add(shard)
			}
		}
	}
	return r.of(0, l.Capacity())
}

func first(n int) func(int) []int { return func(int) []int { return upTo(n) } }

// atRandom loses other shards in each row: none, all that can be spared, or some number between.
func atRandom(l stripe.Layout, rng *rand.Rand) func(int) []int {
	return func(int) []int {
		return rng.Perm(l.Shards())[:min(l.ParityShards, rng.IntN(2*l.ParityShards+1))]
	}
}

func (r *read) of(offset, n int) *read {
	r.offset, r.n, r.want = offset, n, make([]stripe.ShardSet, r.Layout.Rows)
	r.Layout.Mark(r.want, offset, n)
	return r
}

var errForged = errors.New("the codec names rows as forged")

// decode fails the test if the codec succeeds with anything but the wanted bytes. It ends the read.
func (r *read) decode(t rapid.TB, c stripe.Codec) error {
	t.Helper()
	defer r.release()
	forged, err := c.Decode(r.buffer, r.key, r.have, r.want)
	if len(forged) > 0 {
		return fmt.Errorf("%w: %v", errForged, forged)
	}
	stream := func(b *stripe.Buffer) []byte { return bytes.Join(b.Spans(nil, r.offset, r.n), nil) }
	if err == nil && !bytes.Equal(stream(r.buffer), stream(stripe.NewBuffer(r.plain, r.Layout))) {
		t.Errorf("%d bytes at %d of %+v are decoded wrongly", r.n, r.offset, r.Layout)
	}
	return err
}

// roundTrip encodes, and decodes without the first M shards.
func (s *sample) roundTrip(t rapid.TB, c stripe.Codec) {
	t.Helper()
	if err := s.encode(t, c); err != nil {
		t.Errorf("Encode: %v", err)
	}
	if err := s.without(first(s.Layout.ParityShards)).decode(t, c); err != nil {
		t.Errorf("Decode: %v", err)
	}
}
