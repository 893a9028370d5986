// Package speed measures how fast this host codes stripes, and how fast the store takes and returns them.
package speed

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"nlda/cryptex"
	"nlda/gpu"
	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/core/report"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// CodecOptions says what BenchCodec measures.
type CodecOptions struct {
	// Codec is gpu.Never to measure only the CPU. With gpu.Always it is an error to have no GPU.
	Codec      gpu.Mode
	Geometries []stripe.Geometry
	// Bytes is the least amount of data that the benchmark cycles through. It should be more than the CPU's caches hold.
	Bytes int
	// Time is the least that each figure is measured for.
	Time time.Duration
	Warn func(error)
}

// CodecSpeed is how fast one geometry is coded, in bytes of file data a second.
type CodecSpeed struct {
	Geometry stripe.Geometry
	Cores    int // that could be used
	GPUs     int
	// Encode is the speed of sealing, coding and checksumming together.
	Encode float64
	// Decode has the speed for each number of data shards that had to be reconstructed. With 0, the cells are only opened.
	Decode map[int]float64
	// JoulesPerGB is what the GPUs draw to encode 10⁹ bytes. It is 0 unless NVML gives the energy of all.
	JoulesPerGB float64
}

// Codec measures the code that put and get use: on one core, on all, and on the GPUs if there are any. It checks what
// it decodes. It changes GOMAXPROCS while it runs, so the process should be doing nothing else.
func Codec(ctx context.Context, opts CodecOptions) (speeds []CodecSpeed, err error) {
	if err := opts.Codec.Validate(); err != nil {
		return nil, err
	}
	cores := runtime.GOMAXPROCS(0)
	defer runtime.GOMAXPROCS(cores)
	runs := []codecRun{{Codec: stripe.CPU(), cores: 1}}
	if cores > 1 {
		runs = append(runs, codecRun{Codec: stripe.CPU(), cores: cores})
	}
	if opts.Codec != gpu.Never {
		codec, openErr := gpu.Open(gpu.Always, opts.Warn)
		if openErr == nil {
			defer func() {
				closeErr := codec.Close()
				err = cmp.Or(err, closeErr)
			}()
			runs = append(runs, codecRun{Codec: codec, cores: cores, gpus: workingGPUs(codec)})
		} else if opts.Codec == gpu.Always {
			return nil, openErr
		} else if sensors, _ := gpu.ReadSensors(); len(sensors) > 0 && opts.Warn != nil {
			opts.Warn(openErr)
		}
	}
	for _, g := range opts.Geometries {
		some, err := benchGeometry(ctx, g, runs, opts)
		if err != nil {
			return nil, report.ExplainStop(ctx, err)
		}
		speeds = append(speeds, some...)
	}
	return speeds, nil
}

// codecRun is a codec and what it may use.
type codecRun struct {
	stripe.Codec
	cores int
	gpus  []string // UUIDs
}

func workingGPUs(codec *gpu.Codec) (uuids []string) {
	for _, d := range codec.Status().Devices {
		if d.Failure == nil {
			uuids = append(uuids, d.UUID)
		}
	}
	return uuids
}

// joules reads the energy that the run's GPUs have used so far, if all of them tell.
func (r codecRun) joules() (total float64, known bool) {
	if len(r.gpus) == 0 {
		return 0, false
	}
	sensors, _ := gpu.ReadSensors() // a GPU that does not answer is not among them
	told := 0
	for _, s := range sensors {
		if s.Joules != nil && slices.Contains(r.gpus, s.UUID) {
			total, told = total+*s.Joules, told+1
		}
	}
	return total, told == len(r.gpus)
}

// codecBench is some stripes of one geometry. They share a key, which seals nothing that leaves the process.
type codecBench struct {
	codecRun
	stripes []*stripe.Buffer
	label   stripe.Label
	key     *cryptex.StripeKey
	plain   []byte // what is in every cell
	least   time.Duration
}

func benchGeometry(ctx context.Context, g stripe.Geometry, runs []codecRun, opts CodecOptions) (speeds []CodecSpeed, err error) {
	if err := g.Validate(); err != nil {
		return nil, fault.Mark(fault.Invalid, err)
	}
	l, ring := g.Full(), cryptex.NewKeyring()
	b := &codecBench{label: stripe.Label{Archive: ring.Archive(), ID: stripe.NewID(), Key: ring.Current(), Layout: l}, least: opts.Time}
	if b.key, err = b.label.DeriveKey(ring); err != nil {
		return nil, err
	}
	b.plain = make([]byte, l.CellSize())
	_, _ = rand.NewChaCha8([32]byte{}).Read(b.plain) // which never fails

	count := (opts.Bytes-1)/l.Capacity() + 1
	for _, run := range runs {
		count = max(count, run.atOnce(l))
	}
	pool := stripeio.NewPool(count * l.BufferSize())
	defer pool.Close()
	for range count {
		mem, err := pool.Get(ctx, l.BufferSize())
		if err != nil {
			return nil, err
		}
		defer pool.Put(mem)
		b.stripes = append(b.stripes, stripe.NewBuffer(mem, l))
	}
	for _, b.codecRun = range runs {
		runtime.GOMAXPROCS(b.cores)
		speed, err := b.measure(ctx, g)
		if err != nil {
			return nil, err
		}
		if codec, ok := b.Codec.(*gpu.Codec); ok && codec.Status().Fallbacks > 0 {
			return nil, errors.New("a GPU failed, so the figures would be partly the CPU's")
		}
		speeds = append(speeds, speed)
	}
	return speeds, nil
}

// atOnce returns how many stripes to work on at once. That is enough to give each core a row or, with GPUs, two for each GPU, so
// that one stripe can start while another ends.
func (r codecRun) atOnce(l stripe.Layout) int {
	if len(r.gpus) > 0 {
		return 2 * len(r.gpus)
	}
	return (r.cores-1)/l.Rows + 1
}

func (b *codecBench) measure(ctx context.Context, g stripe.Geometry) (CodecSpeed, error) {
	speed := CodecSpeed{Geometry: g, Cores: b.cores, GPUs: len(b.gpus), Decode: map[int]float64{}}
	// The first pass is not timed, since it faults pages in and has the GPUs allocate.
	if _, err := b.pass(ctx, b.encode); err != nil {
		return speed, err
	}
	before, knownBefore := b.joules()
	done, took, err := b.repeat(func() (time.Duration, error) { return b.pass(ctx, b.encode) })
	if err != nil {
		return speed, err
	}
	if after, known := b.joules(); known && knownBefore {
		speed.JoulesPerGB = (after - before) / (done / 1e9)
	}
	speed.Encode = done / took.Seconds()

	if _, err := b.pass(ctx, b.fill); err != nil {
		return speed, err
	}
	for _, lost := range []int{0, 1, 4, g.ParityShards} {
		if _, known := speed.Decode[lost]; known || lost > min(g.DataShards, g.ParityShards) {
			continue
		}
		if done, took, err = b.repeat(func() (time.Duration, error) { return b.decode(ctx, lost) }); err != nil {
			return speed, err
		}
		speed.Decode[lost] = done / took.Seconds()
	}
	return speed, nil
}

// repeat makes timed passes until they have taken long enough, and returns the bytes that they covered.
func (b *codecBench) repeat(pass func() (time.Duration, error)) (done float64, took time.Duration, err error) {
	for err == nil && (took == 0 || took < b.least) {
		var one time.Duration
		one, err = pass()
		done, took = done+float64(len(b.stripes)*b.label.Layout.Capacity()), took+one
	}
	return done, took, err
}

func (b *codecBench) pass(ctx context.Context, f func(*stripe.Buffer) error) (time.Duration, error) {
	began := time.Now()
	err := parallel.Try(len(b.stripes), b.atOnce(b.label.Layout), func(i int) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		return f(b.stripes[i])
	})
	return time.Since(began), err
}

func (b *codecBench) encode(buf *stripe.Buffer) error { return b.Encode(buf, b.label, b.key) }

func (b *codecBench) fill(buf *stripe.Buffer) error {
	for _, cell := range buf.Spans(nil, 0, buf.Layout().Capacity()) {
		copy(cell, b.plain)
	}
	return nil
}

// decode encodes the stripes, erases their first lost shards, decodes them and checks the result. It times only the decoding. The
// stripes hold plain data before and after.
func (b *codecBench) decode(ctx context.Context, lost int) (time.Duration, error) {
	l := b.label.Layout
	have, want := make([]stripe.ShardSet, l.Rows), make([]stripe.ShardSet, l.Rows)
	l.Mark(want, 0, l.Capacity())
	for row := range have {
		for shard := range l.DataShards {
			have[row].Add(lost + shard)
		}
	}
	if _, err := b.pass(ctx, func(buf *stripe.Buffer) error {
		err := b.encode(buf)
		for shard := range lost {
			clear(buf.Blocks(shard, 0, l.Rows))
		}
		return err
	}); err != nil {
		return 0, err
	}
	took, err := b.pass(ctx, func(buf *stripe.Buffer) error {
		_, err := b.Decode(buf, b.key, have, want) // a forged row fails the comparison below
		return err
	})
	for _, buf := range b.stripes {
		if err == nil && slices.ContainsFunc(buf.Spans(nil, 0, l.Capacity()), func(cell []byte) bool { return !bytes.Equal(cell, b.plain) }) {
			err = fmt.Errorf("RS(%d,%d) without %d shards does not give back what was encoded: suspect this host", l.DataShards, l.ParityShards, lost)
		}
	}
	return took, err
}
