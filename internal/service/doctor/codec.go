package doctor

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/klauspost/cpuid/v2"

	"nlda/fta"
	"nlda/gpu"
	"nlda/stripe"
)

// trialShard is the shard size for the trial of the codec. It is small, so that the trial is quick whatever the archive's shard
// size.
const trialShard = 64 << 10

func (c *checker) cpu(ctx context.Context) {
	g := c.cfg.Geometry()
	g.ShardSize = trialShard
	opts := fta.BenchCodecOptions{Codec: gpu.Never, Geometries: []stripe.Geometry{g}, Bytes: 1, Time: time.Millisecond}
	if _, err := fta.BenchCodec(ctx, opts); err != nil {
		c.fail("a stripe did not come back right: "+err.Error(), "move no data on this host until its processor and memory have been tested")
		return
	}
	features := slices.DeleteFunc([]cpuid.FeatureID{cpuid.AESNI, cpuid.VAES, cpuid.AVX2, cpuid.AVX512F, cpuid.GFNI, cpuid.AESARM, cpuid.ASIMD, cpuid.SVE},
		func(f cpuid.FeatureID) bool { return !cpuid.CPU.Has(f) })
	var names []string
	for _, f := range features {
		names = append(names, f.String())
	}
	c.ok("it seals, codes and reconstructs a stripe; %s, with [%s]", english.Plural(runtime.GOMAXPROCS(0), "core", ""), strings.Join(names, " "))
	if !cpuid.CPU.Supports(cpuid.AESNI, cpuid.AVX2) && !cpuid.CPU.Supports(cpuid.AESARM, cpuid.ASIMD) {
		c.warn("it shows no instructions for AES, or none for wide vectors, so it will be slow", "enable them in the firmware, or pass the host's CPU to the virtual machine")
	}
}

func (c *checker) gpu(context.Context) {
	mode := c.codec()
	if mode != gpu.Auto && mode != gpu.Always {
		c.skip(fmt.Sprintf("the codec is %q", mode))
		return
	}
	sensors, err := gpu.ReadSensors()
	if err != nil {
		c.warn(err.Error(), "see what `nvidia-smi` says")
	} else if len(sensors) == 0 && mode == gpu.Auto {
		c.skip("NVIDIA's driver shows none, so the CPU does the coding")
		return
	}
	for _, s := range sensors {
		if n := s.UncorrectedErrors; n != nil && *n > 0 {
			c.warn(fmt.Sprintf("%s %s has had uncorrected errors in its memory", s.Name, s.UUID), "reset or replace it")
		}
	}
	const fix = `see what ` + "`nvidia-smi`" + ` says; it takes compute capability 5.2 and driver 450. Or set codec = "cpu"`
	codec, err := gpu.Open(gpu.Always, nil)
	if err != nil && mode == gpu.Always {
		c.fail(err.Error(), fix)
		return
	} else if err != nil {
		c.warn(err.Error(), fix)
		return
	}
	for _, d := range codec.Status().Devices {
		if d.Failure != nil {
			c.warn(fmt.Sprintf("%s %s: %v", d.Name, d.UUID, d.Failure), fix)
		} else {
			c.ok("%s %s gives the same bytes as the CPU", d.Name, d.UUID)
		}
	}
	_ = codec.Close() // it can fail only if the codec has been used
}
