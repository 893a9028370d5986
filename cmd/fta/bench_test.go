package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"

	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/dev/gputest"
	"nlda/internal/dev/treetest"
)

var briefBench = []string{"bench", "codec", "--size=1", "--shard-size=4K", "--time=1ns"}

func decoded[T any](s shell, args ...string) (value T) {
	s.t.Helper()
	must(s.t, json.Unmarshal([]byte(s.run(0, append(args, "--json")...)), &value))
	return value
}

func TestBenchCodec(t *testing.T) {
	s := shell{t: t, dir: t.TempDir(), binary: "fta"}
	t.Setenv("GOMAXPROCS", "3")
	all := decoded[jsonout.BenchCodec](s, append(briefBench, "--codec=cpu")...)
	var got []string
	for _, r := range all.Results {
		got = append(got, fmt.Sprint(r.DataShards, r.ParityShards, r.Cores, r.GPUs, slices.Sorted(maps.Keys(r.Reconstruct))))
		if min(r.Encode, r.Open, slices.Min(slices.Collect(maps.Values(r.Reconstruct)))) <= 0 || r.JoulesPerGB != 0 {
			t.Errorf("%+v", r)
		}
	}
	const want = "20 4 1 0 [1 4], 20 4 3 0 [1 4], 60 12 1 0 [1 4 12], 60 12 3 0 [1 4 12], 120 24 1 0 [1 4 24], 120 24 3 0 [1 4 24]"
	if strings.Join(got, ", ") != want || all.PerCore != all.Results[4].Encode {
		t.Errorf("got %q, and %v a core", got, all.PerCore)
	}
	if out := s.run(0, briefBench...); !strings.Contains(out, "RS(120,24)  3 cores") {
		t.Errorf("the table is\n%s", out)
	}
	for flag, want := range map[string]string{"--size=0": "--size must be", "--size=1P": "--size must be", "--shard-size=1": "outside the limits", "--time=0s": "not a length of time"} {
		if out := s.run(exit.Usage, "bench", "codec", flag); !strings.Contains(out, want) {
			t.Errorf("%s: %s", flag, out)
		}
	}
}

func TestBenchCodecOnAGPU(t *testing.T) {
	s := shell{t: t, dir: t.TempDir(), binary: "fta"}
	sim := gputest.Install(t)
	sim.Reset(1)
	sim.FailCall.Store(150)
	if out := s.run(exit.Failed, briefBench...); !strings.Contains(out, "partly the CPU's") {
		t.Errorf("with a GPU that fails:\n%s", out)
	}
	if !testing.Short() {
		sim.Reset(1)
		results := decoded[jsonout.BenchCodec](s, briefBench...).Results
		// The simulated GPU takes 2 J for a launch. A stripe here is one row, and takes two.
		if r := results[len(results)-1]; r.GPUs != 1 || math.Abs(r.JoulesPerGB-4/(120*4016/1e9)) > 1e-6 {
			t.Errorf("%+v", r)
		}
	}

	// This reads an NVML that lacks some functions. Calling one of those would end the process.
	sim = gputest.Install(t, "-DLACKING")
	sim.Reset(1)
	sim.Old.Store(1)
	if out := s.run(0, briefBench...); !strings.Contains(out, "warning: no GPU can be used") || strings.Contains(out, "1 GPU") {
		t.Errorf("with a GPU that is too old:\n%s", out)
	}
}

func TestBenchStoreLeavesNothing(t *testing.T) {
	s := newArchive(t, 4, 2, "64K")
	treetest.Write(t, s.at("src/file"), treetest.Bytes("file", 300_000))
	s.run(0, "put", "src", "/")
	before := s.run(0, "status", "--json")
	got := decoded[jsonout.BenchStore](s, "bench", "store", "--size=1M")
	if got.Stripes != 5 || got.Bytes != 5*4*65456 || got.StoredBytes != 5*6<<16 || min(got.Write, got.Read) <= 0 {
		t.Errorf("%+v", got)
	}
	if after := s.run(0, "status", "--json"); after != before {
		t.Errorf("the status was %s, and is %s", before, after)
	}
	if check := s.run(0, "admin", "check", "--json"); !strings.Contains(check, `"garbage_bytes":0,"unclaimed_bytes":0`) {
		t.Errorf("something is left: %s", check)
	}
	s.run(0, "verify", "/src", "--against", "src")
	s.run(exit.Usage, "bench", "store", "--size=0")
}
