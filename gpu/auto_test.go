package gpu

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"nlda/internal/dev/gputest"
)

// eager has Auto's limits scaled down to the stripes of a test.
func eager() settings {
	s := brief()
	s.leastBytes, s.warmUp = 50_000, 200_000
	return s
}

// warmUp gives an Auto codec enough work to start its GPUs, and waits for them.
func warmUp(t *testing.T, c *watched) *sample {
	s := newSample(t, layout(4, 2, 4096, 4))
	for range 4 {
		must(t, s.encode(t, c))
	}
	c.pool.starting.Wait()
	return s
}

func TestAutoTriesTheGPUs(t *testing.T) {
	anyGPUs(t)
	c := mustOpen(t, Auto, eager())
	s := warmUp(t, c)
	for range 3 {
		s.roundTrip(t, c)
	}
	c.neverFailed(t)
	must(t, c.Close())
}

func TestAutoLeavesSmallWorkToTheCPU(t *testing.T) {
	sim := gputest.Load(t, 1)
	c, never := mustOpen(t, Auto, eager()), mustOpen(t, Never, eager())
	large := warmUp(t, never)
	small := func() {
		for range 10 {
			newSample(t, layout(2, 2, 4096, 4)).roundTrip(t, c)
			newSample(t, layout(20, 2, 4096, 3)).roundTrip(t, c)
			must(t, large.without(first(0)).decode(t, c))
		}
	}
	small()
	large.roundTrip(t, c)
	if c.pool.starting.Wait(); sim.Calls.Load() != 0 {
		t.Error("the driver was started for little work")
	}
	warmUp(t, c)
	before := sim.Calls.Load()
	if small(); before == 0 || sim.Calls.Load() != before {
		t.Errorf("%d calls to start, and %d after small stripes", before, sim.Calls.Load())
	}
	must(t, c.Close())
	must(t, never.Close())
	leftClean(t, sim)
}

func TestAutoUsesOnlyGPUsThatAreFitAndRight(t *testing.T) {
	sim := gputest.Load(t, 0)
	for name, c := range map[string]struct {
		setUp         func()
		used, warning string
	}{
		"all":              {func() {}, "012", ""},
		"none":             {func() { sim.Devices.Store(0) }, "", ""},
		"one of another's": {func() { sim.Hidden.Store(1) }, "01", ""},
		"all of another's": {func() { sim.Hidden.Store(3) }, "", ""},
		"exclusive":        {func() { sim.Exclusive.Store(2) }, "02", ""},
		"bad memory":       {func() { sim.Uncorrected.Store(1) }, "12", ""},
		"lost":             {func() { sim.Lost.Store(1) }, "12", "NVML: GPU 0"},
		"wrong":            {func() { sim.WrongFrom.Store(1) }, "", "self-test"},
		"failing driver":   {func() { sim.FailCall.Store(1) }, "", "cuInit"},
	} {
		sim.Reset(3)
		c.setUp()
		codec := mustOpen(t, Auto, eager())
		warmUp(t, codec).roundTrip(t, codec)
		used := ""
		for _, d := range codec.Status().Devices {
			if d.Failure == nil {
				used += d.Name[len(d.Name)-1:]
			}
		}
		if warned := codec.warned(); used != c.used || !strings.Contains(warned, c.warning) || c.warning == "" && warned != "" {
			t.Errorf("%s: it uses %q, and warns: %s", name, used, warned)
		}
		must(t, codec.Close())
		leftClean(t, sim)
	}
}

func TestTheFasterSideGetsTheWork(t *testing.T) {
	var r picker
	wide, narrow := workSize{outputs: 24, bytes: 1 << 20}, workSize{decoding: true, outputs: 1, bytes: 1 << 20}
	// share runs stripes that take the CPU a second, and returns the part of the time that went to the GPU.
	share := func(l workSize, gpu time.Duration) float64 {
		var spent [2]time.Duration
		for range 5000 {
			by := r.pick(l)
			took := [...]time.Duration{onCPU: time.Second, onGPU: gpu}[by]
			r.record(l, by, took)
			spent[by] += took
		}
		return float64(spent[onGPU]) / float64(spent[onCPU]+spent[onGPU])
	}
	for _, c := range []struct {
		workSize
		gpu time.Duration
	}{{wide, time.Second / 2}, {narrow, 20 * time.Second}, {wide, time.Second / 2}, {wide, 2 * time.Second}, {wide, time.Second / 3}} {
		if got := share(c.workSize, c.gpu); c.gpu < time.Second && got < 0.85 || c.gpu > time.Second && got > 0.05 {
			t.Errorf("at %s a stripe, the GPU had %.2f of the time", c.gpu, got)
		}
	}
}

func TestSensors(t *testing.T) {
	sim := gputest.Load(t, 2)
	sim.Uncorrected.Store(1)
	all, err := ReadSensors()
	must(t, err)
	var got []string
	for _, s := range all {
		got = append(got, fmt.Sprintln(s.UUID, s.Name, shown(s.Watts), shown(s.Joules), shown(s.Celsius), shown(s.Utilisation),
			shown(s.CorrectedErrors), shown(s.UncorrectedErrors)))
	}
	const want = `GPU-00112233-4455-6677-8899-aabbccddee00 Simulated GPU 0 70.5 1000 41 0.25 3 1
GPU-00112233-4455-6677-8899-aabbccddee01 Simulated GPU 1 70.5 none 42 0.25 none none
`
	if strings.Join(got, "") != want {
		t.Errorf("got %q", got)
	}
}

func shown[T float64 | uint64](figure *T) string {
	if figure == nil {
		return "none"
	}
	return fmt.Sprint(*figure)
}
