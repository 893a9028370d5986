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

// device is a GPU with the kernels loaded. Its first failure retires it for good.
type device struct {
	cuda.Device
	context    *cuda.Context
	seal, open *cuda.Kernel
	idle       chan *cuda.Stream

	users int // jobs; the Codec's lock covers it

	mu            sync.Mutex
	cause         error
	usedUnchecked bool // whether any row has been committed without a recheck
	wrong         bool
}

// streams is how many rows a GPU has in flight: one for each of its three stages at least, and more where there are
// cores to fill and empty them.
func streams() int { return min(runtime.GOMAXPROCS(0)+2, 8) }

// startDevice returns a device that has passed its self-test, or else one that is retired and holds nothing.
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

// failure says why the device is retired, or is nil.
func (d *device) failure() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.cause
}

// allowUnchecked reports whether a row may be committed without a recheck, and remembers that one was.
func (d *device) allowUnchecked() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.usedUnchecked = d.usedUnchecked || d.cause == nil
	return d.cause == nil
}

// doubt is an error if the device has been caught computing wrongly after it was trusted. Nothing shows when that began,
// and the CPU cannot make it good: it is the one fault of a GPU that must not end in success.
func (d *device) doubt() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.wrong || !d.usedUnchecked {
		return nil
	}
	return fmt.Errorf("%s has begun to compute wrongly, and only a sample of its earlier work was rechecked: "+
		"check what was put or got with `fta verify --codec cpu --against` before deleting any copy", d)
}
