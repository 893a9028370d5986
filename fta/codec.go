package fta

import (
	"cmp"
	"fmt"

	"nlda/gpu"
	"nlda/internal/stripes/metrics"
)

// OpenOption changes how Open opens an archive.
type OpenOption func(*openOptions)

type openOptions struct {
	codec gpu.Mode
	warn  func(error)

	metrics *metrics.Recorder
}

// WithCodec overrides the config's codec, unless mode is empty. warn, if not nil, is told of each GPU that is given up. That
// belongs to no one call, so it may come from any goroutine until Close returns.
func WithCodec(mode gpu.Mode, warn func(error)) OpenOption {
	return func(o *openOptions) { o.codec, o.warn = mode, warn }
}

// openCodec replaces the CPU's codec, which an archive starts with. It closes the archive if it fails.
func (a *Archive) openCodec(configured string, options []OpenOption) (*Archive, error) {
	var o openOptions
	for _, option := range options {
		option(&o)
	}
	mode := cmp.Or(gpu.Mode(configured), gpu.Auto)
	if err := mode.Validate(); err != nil {
		return nil, cmp.Or(fmt.Errorf("config %s: %w", a.config.File, err), a.Close())
	}
	codec, err := gpu.Open(cmp.Or(o.codec, mode), o.warn)
	if err != nil {
		return nil, cmp.Or(err, a.Close())
	}
	a.stripes.Codec = a.metrics.Codec(codec)
	return a, nil
}

func (a *Archive) closeCodec() error {
	if codec, ok := metrics.BareCodec(a.stripes.Codec).(*gpu.Codec); ok {
		return codec.Close()
	}
	return nil
}

// CodecStatus says what the GPUs have done for this archive, and how often the CPU had to take over.
func (a *Archive) CodecStatus() (status gpu.Status) {
	if codec, ok := metrics.BareCodec(a.stripes.Codec).(*gpu.Codec); ok {
		status = codec.Status()
	}
	return status
}

func (a *Archive) doubtedGPUs() (doubts []error) {
	for _, device := range a.CodecStatus().Devices {
		if device.Doubt != nil {
			doubts = append(doubts, device.Doubt)
		}
	}
	return doubts
}
