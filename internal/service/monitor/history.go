package monitor

import (
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"nlda/internal/stripes/metrics"
)

const (
	sampleEvery = 5 * time.Second
	historySpan = 10 * time.Minute
)

// history has the daemon's recent work, so that the page can show rates without a Prometheus.
type history struct {
	mu      sync.Mutex
	samples []sample
}

// sample is the counters at one moment.
type sample struct {
	at    time.Time
	bytes map[metrics.Direction]float64
	busy  map[metrics.Stage]float64
}

func (h *history) sample(from prometheus.Gatherer) {
	families, err := from.Gather()
	if err != nil { // the next scrape logs the error
		return
	}
	s := sample{time.Now(), map[metrics.Direction]float64{}, map[metrics.Stage]float64{}}
	for _, family := range families {
		for _, series := range family.GetMetric() {
			for _, label := range series.GetLabel() {
				switch value := series.GetCounter().GetValue(); {
				case family.GetName() == metrics.MovedBytes && label.GetName() == "direction":
					s.bytes[metrics.Direction(label.GetValue())] = value
				case family.GetName() == metrics.StageBusy && label.GetName() == "stage":
					s.busy[metrics.Stage(label.GetValue())] = value
				}
			}
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.samples = append(within(h.samples, s.at, historySpan), s)
}

func (h *history) read() []sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.samples)
}

func within(samples []sample, end time.Time, span time.Duration) []sample {
	for len(samples) > 0 && end.Sub(samples[0].at) > span {
		samples = samples[1:]
	}
	return samples
}

func (s sample) rate(since sample, d metrics.Direction) float64 {
	return (s.bytes[d] - since.bytes[d]) / s.at.Sub(since.at).Seconds()
}
