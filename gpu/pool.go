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

// devicePool holds the GPUs of one Codec. It starts them, lends them to jobs, and frees any that has failed.
type devicePool struct {
	settings
	warn     func(error)
	once     sync.Once
	starting sync.WaitGroup

	mu      sync.Mutex
	devices []*device
	turn    int
}

// startAll starts every GPU that the driver shows. It is an error if none works.
func (p *devicePool) startAll() error {
	found, err := cuda.Devices(p.limit)
	if err != nil {
		return err
	}
	failures := p.start(found)
	if len(failures) == len(found) {
		return errors.New(cmp.Or(strings.Join(failures, "; "), "the driver shows none"))
	}
	p.warnOf(failures)
	return nil
}

// startUsable starts the GPUs that NVML lists and does not show to be unusable. It works in the background, and only once.
func (p *devicePool) startUsable() {
	p.once.Do(func() {
		p.starting.Go(func() {
			found, err := p.findUsable()
			if err != nil {
				p.warn(fmt.Errorf("looking for GPUs: %w", err))
			}
			p.warnOf(p.start(found))
		})
	})
}

func (p *devicePool) findUsable() ([]cuda.Device, error) {
	readings, unread := ReadSensors()
	readings = slices.DeleteFunc(readings, Sensors.unusable)
	if len(readings) == 0 {
		return nil, unread
	}
	// The driver's list honours CUDA_VISIBLE_DEVICES, and NVML's does not.
	found, err := cuda.Devices(p.limit)
	return slices.DeleteFunc(found, func(d cuda.Device) bool {
		return !slices.ContainsFunc(readings, func(s Sensors) bool { return s.UUID == d.UUID })
	}), cmp.Or(err, unread)
}

// start starts the given GPUs, and returns a message for each one that does not work.
func (p *devicePool) start(found []cuda.Device) (failures []string) {
	devices := make([]*device, len(found))
	parallel.For(len(found), len(found), func(i int) { devices[i] = startDevice(found[i], p.settings) })
	for _, d := range devices {
		if err := d.failure(); err != nil {
			failures = append(failures, fmt.Sprintf("%s: %v", d, err))
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.devices = devices
	return failures
}

func (p *devicePool) warnOf(failures []string) {
	for _, failure := range failures {
		p.warn(fmt.Errorf("a GPU is not used: %s", failure))
	}
}

func (p *devicePool) ready() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.ContainsFunc(p.devices, func(d *device) bool { return d.failure() == nil })
}

// take returns the working GPU with the fewest jobs, or nil if none works. GPUs with equally many jobs take turns.
func (p *devicePool) take() (best *device) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.turn++
	for i := range p.devices {
		if d := p.devices[(p.turn+i)%len(p.devices)]; d.failure() == nil && (best == nil || d.users < best.users) {
			best = d
		}
	}
	if best != nil {
		best.users++
	}
	return best
}

// giveBack ends a job's use of a GPU. If the GPU has failed and this was its last job, giveBack frees it, which also wipes
// whatever a failed row left in its memory.
func (p *devicePool) giveBack(d *device) {
	p.mu.Lock()
	d.users--
	last, cause := d.users == 0, d.failure()
	p.mu.Unlock()
	if last && cause != nil {
		p.warn(fmt.Errorf("a GPU is given up: %s: %w", d, cause))
		_ = d.close() // the first error says more
	}
}

func (p *devicePool) list() (all []Device) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, d := range p.devices {
		all = append(all, Device{UUID: d.UUID, Name: d.Name, Failure: d.failure(), Doubt: d.doubt()})
	}
	return all
}

func (p *devicePool) close() (doubts error) {
	p.starting.Wait()
	for _, d := range p.devices {
		if err := d.close(); err != nil { // only a warning, since no data depends on it
			p.warn(fmt.Errorf("%s could not be freed: %w", d, err))
		}
		doubts = errors.Join(doubts, d.doubt())
	}
	return doubts
}
