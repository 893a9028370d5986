package gpu

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"nlda/gpu/internal/cuda"
	"nlda/internal/base/parallel"
)

// fleet is the GPUs of one Codec: it starts them, lends them to jobs, and frees each when it has failed.
type fleet struct {
	settings
	warn     func(error)
	once     sync.Once
	starting sync.WaitGroup

	mu      sync.Mutex
	devices []*device
	turn    int
}

// startAll starts every GPU that the driver shows. It is an error if none works.
func (f *fleet) startAll() error {
	found, err := cuda.Devices(f.limit)
	if err != nil {
		return err
	}
	failures := f.start(found)
	if len(failures) == len(found) {
		return errors.New(cmp.Or(strings.Join(failures, "; "), "the driver shows none"))
	}
	f.warnOf(failures)
	return nil
}

// startFit starts, in the background and only once, the GPUs that NVML knows and finds nothing against.
func (f *fleet) startFit() {
	f.once.Do(func() {
		f.starting.Go(func() {
			found, err := f.findFit()
			if err != nil {
				f.warn(fmt.Errorf("looking for GPUs: %w", err))
			}
			f.warnOf(f.start(found))
		})
	})
}

func (f *fleet) findFit() ([]cuda.Device, error) {
	readings, unread := ReadSensors()
	if readings = slices.DeleteFunc(readings, Sensors.unfit); len(readings) == 0 {
		return nil, unread
	}
	// The driver's list honours CUDA_VISIBLE_DEVICES, and NVML's does not.
	found, err := cuda.Devices(f.limit)
	return slices.DeleteFunc(found, func(d cuda.Device) bool {
		return !slices.ContainsFunc(readings, func(s Sensors) bool { return s.UUID == d.UUID })
	}), cmp.Or(err, unread)
}

// start says what is wrong with each GPU that does not work.
func (f *fleet) start(found []cuda.Device) (failures []string) {
	devices := make([]*device, len(found))
	parallel.For(len(found), len(found), func(i int) { devices[i] = startDevice(found[i], f.settings) })
	for _, d := range devices {
		if err := d.failure(); err != nil {
			failures = append(failures, fmt.Sprintf("%s: %v", d, err))
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.devices = devices
	return failures
}

func (f *fleet) warnOf(failures []string) {
	for _, failure := range failures {
		f.warn(fmt.Errorf("a GPU is not used: %s", failure))
	}
}

func (f *fleet) ready() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.ContainsFunc(f.devices, func(d *device) bool { return d.failure() == nil })
}

// take returns the working GPU with the fewest jobs, or nil. Equals take turns.
func (f *fleet) take() (best *device) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.turn++
	for i := range f.devices {
		if d := f.devices[(f.turn+i)%len(f.devices)]; d.failure() == nil && (best == nil || d.users < best.users) {
			best = d
		}
	}
	if best != nil {
		best.users++
	}
	return best
}

// giveBack frees a GPU that has failed once its last job is done, which also wipes what a failed row may have left on it.
func (f *fleet) giveBack(d *device) {
	f.mu.Lock()
	d.users--
	last, cause := d.users == 0, d.failure()
	f.mu.Unlock()
	if last && cause != nil {
		f.warn(fmt.Errorf("a GPU is given up: %s: %w", d, cause))
		_ = d.close() // the first error says more
	}
}

func (f *fleet) list() (all []Device) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, d := range f.devices {
		all = append(all, Device{UUID: d.UUID, Name: d.Name, Failure: d.failure(), Doubt: d.doubt()})
	}
	return all
}

func (f *fleet) close() (doubts error) {
	f.starting.Wait()
	for _, d := range f.devices {
		if err := d.close(); err != nil { // no data depends on it
			f.warn(fmt.Errorf("%s could not be freed: %w", d, err))
		}
		doubts = errors.Join(doubts, d.doubt())
	}
	return doubts
}
