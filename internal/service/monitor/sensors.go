package monitor

import (
	"log/slog"
	"sync/atomic"

	"nlda/gpu"
)

// sensors has the last readings of the host's GPUs.
type sensors struct {
	last    atomic.Pointer[[]gpu.Sensors]
	failing bool
}

func (s *sensors) read(log *slog.Logger) {
	all, err := gpu.ReadSensors()
	if err != nil && !s.failing {
		log.Warn("the sensors of a GPU cannot be read", "error", err)
	}
	s.failing = err != nil
	s.last.Store(&all)
}

func (s *sensors) collect(to sink) {
	all := s.last.Load()
	if all == nil {
		return
	}
	for _, g := range *all {
		add(to, "fta_gpu_info", "A GPU of the host, whether or not the codec uses it.", 1, "gpu", g.UUID, "model", g.Name)
		addKnown(to, "fta_gpu_power_watts", "Power that a GPU draws.", g.Watts, "gpu", g.UUID)
		addKnown(to, "fta_gpu_energy_joules_total", "Energy that a GPU has drawn since its driver was loaded.", g.Joules, "gpu", g.UUID)
		addKnown(to, "fta_gpu_temperature_celsius", "Temperature of a GPU.", g.Celsius, "gpu", g.UUID)
		addKnown(to, "fta_gpu_utilization_ratio", "Share of recent time in which a GPU ran any kernel.", g.Utilisation, "gpu", g.UUID)
		for kind, n := range map[string]*uint64{"corrected": g.CorrectedErrors, "uncorrected": g.UncorrectedErrors} {
			addKnown(to, "fta_gpu_ecc_errors_total", "Errors in a GPU's memory since its driver was loaded.", n, "gpu", g.UUID, "kind", kind)
		}
	}
}

func addKnown[N uint64 | float64](to sink, name, help string, value *N, labels ...string) {
	if value != nil {
		add(to, name, help, *value, labels...)
	}
}
