package gpu

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"nlda/gpu/internal/cuda"
	"nlda/internal/base/dma"
)

var errWrong = errors.New("its results differ from the CPU's")

// device is a GPU with the kernels loaded. After its first failure it is retired, and is never used again.
type device struct {
	cuda.Device
	context          *cuda.Context
	seal, open, fold *cuda.Kernel
	idle             chan *cuda.Stream
	credulous        bool

	users int // the number of jobs on the device; devicePool.mu guards it

	mu            sync.Mutex
	cause         error
	usedUnchecked bool // whether any row has been committed without a recheck
	wrong, astray bool
}

// streams returns how many rows a GPU has in flight. There is at least one for each stage (copy in, compute, copy out), and
// there are more if the host has the cores to fill and empty them.
func streams() int { return min(runtime.GOMAXPROCS(0)+2, 8) }

// startDevice returns a device that has passed its self-test, or else a retired device whose resources are already freed.
func startDevice(info cuda.Device, s settings) *device {
	d := &device{Device: info, idle: make(chan *cuda.Stream, streams()), credulous: s.credulous}
	err := d.load(s.ptx)
	if err == nil {
		err = d.selfTest(s.trials)
	}
	if err != nil {
		d.cause = err
		_ = d.close() // the first error says more
	}
	return d
}

func (d *device) load(ptx string) (err error) {
	if d.Capability < oldestCapability {
		return fmt.Errorf("its compute capability is %.1f, and the kernels need %.1f", float64(d.Capability)/10, oldestCapability/10.0)
	}
	d.context, err = d.Open(retarget(ptx, d.Capability))
	if err != nil {
		return err
	}
	for name, kernel := range map[string]**cuda.Kernel{"seal_row": &d.seal, "open_row": &d.open, "fold_slots": &d.fold} {
		if *kernel, err = d.context.Kernel(name); err != nil {
			return err
		}
	}
	for range cap(d.idle) {
		stream, err := d.context.NewStream()
		if err != nil {
			return err
		}
		d.idle <- stream
	}
	return nil
}

// close wipes and frees what the device holds, if anything. It must have no users.
func (d *device) close() (err error) {
	if d.context == nil {
		return nil
	}
	for len(d.idle) > 0 {
		stream := <-d.idle
		closeErr := stream.Close()
		err = cmp.Or(err, closeErr)
	}
	leaveErr := dma.Leave(d.context)
	closeErr := d.context.Close()
	d.context = nil
	return cmp.Or(err, leaveErr, closeErr)
}

func (d *device) String() string { return fmt.Sprintf("%s (%s)", d.Name, d.UUID) }

// accepts takes the outcome of a check on the device's work.
func (d *device) accepts(passed bool) bool { return passed || d.credulous }

// retire does nothing if cause is nil.
func (d *device) retire(cause error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cause, d.wrong, d.astray = cmp.Or(d.cause, cause), d.wrong || errors.Is(cause, errWrong), d.astray || errors.Is(cause, errAstray)
}

// failure returns the reason why the device was retired, or nil if it is still in use.
func (d *device) failure() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.cause
}

// allowUnchecked reports whether a row from this device may be committed without a recheck on the CPU. If so, it records
// that unchecked work has been used.
func (d *device) allowUnchecked() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.usedUnchecked = d.usedUnchecked || d.cause == nil
	return d.cause == nil
}

// doubt returns an error if the device was caught computing wrongly after some of its rows were used unchecked, or copying wrongly into a
// stripe. Nothing shows when the one fault began, or where the other has left its bytes, so the CPU cannot redo the affected rows. These
// faults must fail the whole command.
func (d *device) doubt() error {
	const advice = "check what was put or got with `fta verify --codec cpu --against` before deleting any copy"
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.wrong && d.usedUnchecked:
		return fmt.Errorf("%s has begun to compute wrongly, and only a sample of its earlier work was rechecked: %s", d, advice)
	case d.astray:
		return fmt.Errorf("%s has copied wrongly into this host's memory: %s", d, advice)
	}
	return nil
}
