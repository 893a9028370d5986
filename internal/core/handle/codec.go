package handle

import (
	"cmp"
	"fmt"

	"nlda/gpu"
	"nlda/internal/stripes/metrics"
)

// openCodec replaces the CPU's codec, with which the stores start, by the one that the options or the config ask for.
func (s *Stores) openCodec(opts Options) error {
	cfg := s.backends.Config
	mode := cmp.Or(gpu.Mode(cfg.Codec), gpu.Auto)
	if err := mode.Validate(); err != nil {
		return fmt.Errorf("config %s: %w", cfg.File, err)
	}
	codec, err := gpu.Open(cmp.Or(opts.Codec, mode), opts.Warn)
	if err != nil {
		return err
	}
	s.stripes.Codec = s.metrics.Codec(codec)
	return nil
}

func (s *Stores) closeCodec() error {
	if codec, ok := metrics.BareCodec(s.stripes.Codec).(*gpu.Codec); ok {
		return codec.Close()
	}
	return nil
}

// CodecStatus says what the GPUs have done for this archive, and how often the CPU had to take over.
func (h *Handle) CodecStatus() (status gpu.Status) {
	if codec, ok := metrics.BareCodec(h.stores.stripes.Codec).(*gpu.Codec); ok {
		status = codec.Status()
	}
	return status
}
