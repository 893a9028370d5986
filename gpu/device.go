package gpu

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"nlda/gpu/internal/cuda"
)

var errWrong = errors.New("its results differ from the CPU's")

// device is a GPU with the kernels loaded. After its first failure it is retired, and is never used again.
type device struct {
	cuda.Device
	context    *cuda.Context
	seal, open *cuda.Kernel
	idle       chan *cuda.Stream

	users int // the number of jobs on the device; devicePool.mu guards it

	mu            sync.Mutex
	cause         error
	usedUnchecked bool // whether any row has been committed without a recheck
	wrong         bool
}

// streams returns how many rows a GPU has in flight. There is at least one for each stage (copy in, compute, copy out), and
// there are more if the host has the cores to fill and empty them.
func streams() int { return min(runtime.GOMAXPROCS(0)+2, 8) }

// startDevice returns a device that has passed its self-test, or else a retired device whose resources are already freed.
func startDevice(info cuda.Device, s settings) *device {
	d := &device{Device: info, idle: make(chan *cuda.Stream, streams())}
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
	d.seal, err = d.context.Kernel("seal_row")
	if err != nil {
		return err
	}
	d.open, err = d.context.Kernel("open_row")
	if err != nil {
		return err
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
	closeErr := d.context.Close()
	d.context = nil
	return cmp.Or(err, closeErr)
}

func (d *device) String() string { return fmt.Sprintf("%s (%s)", d.Name, d.UUID) }

func (d *device) retire(cause error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cause, d.wrong = cmp.Or(d.cause, cause), d.wrong || errors.Is(cause, errWrong)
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

// doubt returns an error if the device was caught computing wrongly after some of its rows were used unchecked. Nothing
// shows when the fault began, so the CPU cannot redo the affected rows. This is the only GPU fault that must fail the
// command.
func (d *device) doubt() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.wrong || !d.usedUnchecked {
		return nil
	}
	return fmt.Errorf("%s has begun to compute wrongly, and only a sample of its earlier work was rechecked: "+
		"check what was put or got with `fta verify --codec cpu --against` before deleting any copy", d)
}
