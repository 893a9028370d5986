// Package gpu provides a stripe codec that runs on NVIDIA GPUs, and falls back to the CPU where they are absent, slower or
// failing. It contains the kernels, the choice between GPU and CPU, and the reading of sensors through NVML. Package stripe
// defines the stored bytes, which are the same on either processor.
//
// NVIDIA's libraries are opened at run time, and only once they are needed.
package gpu

import (
	"fmt"
	"sync/atomic"
	"time"

	"nlda/cryptex"
	"nlda/internal/base/dma"
	"nlda/internal/base/fault"
	"nlda/stripe"
)

// Mode says when a Codec uses GPUs.
type Mode string

// The modes, as the config spells them.
const (
	Auto   Mode = "auto" // for large stripes once there has been enough work, as long as GPUs prove faster
	Never  Mode = "cpu"
	Always Mode = "gpu" // for every stripe, while any GPU works
)

// Validate returns an error unless m is one of the modes.
func (m Mode) Validate() error {
	if m != Auto && m != Never && m != Always {
		return fault.Errorf(fault.Invalid, "the codec must be auto, cpu or gpu, not %q", string(m))
	}
	return nil
}

// settings holds the constants that tests replace.
type settings struct {
	ptx    string
	trials []stripe.Layout
	limit  time.Duration // for each call to the driver; the first calls start the GPU and compile the kernels
	// Auto uses a GPU only for stripes with at least leastRows rows and leastBytes bytes, since the CPU redoes one row of
	// every stripe as a check. Starting the GPUs takes about as long as coding a gigabyte, so Auto starts them only after
	// it has seen warmUp bytes of such stripes.
	leastRows, leastBytes int
	warmUp                int64
	// credulous makes every check, but ignores its outcome. It is for timing the host's work behind a driver that does nothing.
	credulous bool
}

func defaults() settings {
	return settings{ptx: kernels, trials: trials(), limit: time.Minute, leastRows: 4, leastBytes: 8 << 20, warmUp: 1 << 30}
}

// Codec is a stripe.Codec. It is safe for concurrent use, and gives each stripe to the GPU with the fewest stripes in
// progress.
//
// When a GPU fails, the CPU finishes its stripes and the calls succeed. The exception is a GPU that is caught computing
// wrongly after some of its work was used: the calls that it was serving fail, and so does Close.
//
// The GPU copies straight from and to the stripe buffers of an archive. If it fails during a copy into one, Encode may fail, and Decode may
// fail or name the row as forged. Any other memory is copied by the host, which is slower.
type Codec struct {
	mode Mode
	settings
	pool   devicePool
	picker picker

	seen, stripes, fallbacks atomic.Int64
}

// Open returns a codec, which must be closed. With Always it starts and tests the GPUs now, and fails if none works.
// warn, if not nil, is called once for each GPU that the codec stops using. It may be called from any goroutine.
func Open(mode Mode, warn func(error)) (*Codec, error) { return open(mode, warn, defaults()) }

func open(mode Mode, warn func(error), s settings) (*Codec, error) {
	if err := mode.Validate(); err != nil {
		return nil, err
	}
	if warn == nil {
		warn = func(error) {}
	}
	c := &Codec{mode: mode, settings: s, pool: devicePool{settings: s, warn: warn}}
	if mode == Always {
		if err := c.pool.startAll(); err != nil {
			return nil, fault.Errorf(fault.Invalid, "no GPU can be used for the gpu codec: %w", err)
		}
	}
	return c, nil
}

// Encode implements stripe.Codec.
func (c *Codec) Encode(b *stripe.Buffer, label stripe.Label, key *cryptex.StripeKey) error {
	l := b.Layout()
	if l != label.Layout {
		return fmt.Errorf("the buffer is %+v but the label says %+v", l, label.Layout)
	} else if dma.IsExposed(b.Blocks(0, 0, 1)) { // after a Decode, as in a repair
		return fault.Errorf(fault.Unavailable, "a GPU that has failed may still write to the stripe's memory")
	}
	_, err := c.do(&encoding{buffer: b, label: label, key: key}, b, key, workSize{outputs: l.ParityShards, rows: l.Rows, bytes: l.Capacity()})
	return err
}

// Decode implements stripe.Codec.
func (c *Codec) Decode(b *stripe.Buffer, key *cryptex.StripeKey, have, want []stripe.ShardSet) (forged []int, err error) {
	l, t, size := b.Layout(), &decoding{b, key, have, want}, workSize{decoding: true}
	// The CPU decrypts a row in less time than copying it to a GPU takes, so only rows that need reconstruction count.
	for row := range l.Rows {
		if !have[row].Contains(want[row]) {
			size.outputs = max(size.outputs, len(t.missing(row)))
			size.rows, size.bytes = size.rows+1, size.bytes+l.DataShards*l.CellSize()
		}
	}
	return c.do(t, b, key, size)
}

func (c *Codec) do(t task, b *stripe.Buffer, key *cryptex.StripeKey, size workSize) (forged []int, err error) {
	by := onCPU
	if c.mode == Always {
		by = onGPU
	} else if c.mode == Auto && c.mayUseGPU(size) {
		by = c.picker.pick(size)
		began := time.Now()
		defer func() { c.picker.record(size, by, time.Since(began)) }()
	}
	if by == onGPU {
		if d := c.pool.take(); d != nil {
			defer c.pool.giveBack(d)
			// If the request cannot be planned, it goes to the CPU codec, which reports what is wrong with it.
			if plans, err := t.plans(); err == nil {
				forged, fellBack, err := (&job{task: t, device: d, buffer: b, key: key}).run(plans)
				c.count(fellBack)
				return forged, err
			}
		}
	}
	return t.onCPU(upTo(b.Layout().Rows))
}

// mayUseGPU reports whether a stripe is large enough for a GPU, and a GPU is ready. Once there has been enough work it
// starts the GPUs in the background, so no stripe waits for them.
func (c *Codec) mayUseGPU(size workSize) bool {
	if size.rows < c.leastRows || size.bytes < c.leastBytes {
		return false
	}
	if c.seen.Add(int64(size.bytes)) > c.warmUp {
		c.pool.startUsable()
	}
	return c.pool.ready()
}

func (c *Codec) count(fellBack bool) {
	if fellBack {
		c.fallbacks.Add(1)
	} else {
		c.stripes.Add(1)
	}
}

// Status is what a Codec has done since it was opened.
type Status struct {
	Stripes   int64 // stripes that a GPU encoded or decoded
	Fallbacks int64 // stripes during which a GPU failed, leaving the rest to the CPU
	// Devices are the GPUs that the codec has tried to use. With Auto there are none until there has been enough work.
	Devices []Device
}

// Device is one GPU of a Codec.
type Device struct {
	UUID, Name string
	Failure    error // why the codec stopped using the GPU; nil while it is in use
	// Doubt is set if the GPU was caught computing wrongly after some of its work had been used, or copying wrongly into a stripe.
	Doubt error
}

// Status returns what the codec has done so far. It may be called at any time.
func (c *Codec) Status() Status {
	return Status{Stripes: c.stripes.Load(), Fallbacks: c.fallbacks.Load(), Devices: c.pool.list()}
}

// Close frees the GPUs. No other call may be in progress. It returns an error if any Device has a Doubt.
func (c *Codec) Close() error { return c.pool.close() }
