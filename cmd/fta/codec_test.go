package main

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nlda/internal/cli/exit"
	"nlda/internal/dev/gputest"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
)

// newArchive makes an archive with a disk for each shard.
func newArchive(t *testing.T, k, m int, shardSize string) shell {
	s := shell{t: t, dir: t.TempDir(), binary: "fta"}
	s.run(0, "init", "archive", fmt.Sprint("--disks=", k+m), fmt.Sprint("--data-shards=", k), fmt.Sprint("--parity-shards=", m), "--shard-size="+shardSize)
	return s
}

// eachShard visits the shards on the first disks, of which there must be some.
func (s shell) eachShard(disks int, visit func(path string, name store.ShardName) error) {
	found := false
	for disk := range disks {
		must(s.t, filepath.WalkDir(s.at(fmt.Sprintf("archive/disks/%03d", disk)), func(path string, _ os.DirEntry, err error) error {
			name, isShard := store.ParseShardName(filepath.Base(path))
			if err != nil || !isShard {
				return err
			}
			found = true
			return visit(path, name)
		}))
	}
	if !found {
		s.t.Fatalf("no shard on %d disks", disks)
	}
}

func (s shell) loseShards(disks int) {
	s.eachShard(disks, func(path string, _ store.ShardName) error { return os.Remove(path) })
}

// shards returns what is stored, whichever disk and copy holds it.
func (s shell) shards(disks int) map[store.ShardName]string {
	all := map[store.ShardName]string{}
	s.eachShard(disks, func(path string, name store.ShardName) error {
		data, err := os.ReadFile(path)
		all[store.ShardName{Stripe: name.Stripe, Index: name.Index}] = string(data)
		return err
	})
	return all
}

// silent runs a command that must warn of nothing but damage, so that the CPU cannot have stood in for a GPU.
func (s shell) silent(args ...string) {
	s.t.Helper()
	if out := s.run(0, args...); strings.Contains(out, "GPU") {
		s.t.Fatalf("fta %q:\n%s", args, out)
	}
}

// storedRight has the CPU compare a path with its source, and check all of its tags and parity.
func (s shell) storedRight(path, source string) {
	s.t.Helper()
	if out := s.run(0, "verify", "--codec=cpu", "--json", path, "--against", source); !strings.Contains(out, `"damaged_shards":0,`) {
		s.t.Fatalf("%s: %s", path, out)
	}
}

// set puts a setting first in the config, in place of any that an earlier call put there.
func (s shell) set(key, value string) {
	text, err := os.ReadFile(s.at("archive/fta.toml"))
	must(s.t, err)
	if bytes.HasPrefix(text, []byte(key)) {
		_, text, _ = bytes.Cut(text, []byte("\n"))
	}
	treetest.Write(s.t, s.at("archive/fta.toml"), append(fmt.Appendf(nil, "%s = %q\n", key, value), text...))
}

func TestGPUAndCPUReadEachOther(t *testing.T) {
	if !gputest.Real() {
		sim := gputest.Install(t)
		sim.Reset(1)
		defer func() {
			if sim.Launches[0].Load() == 0 || sim.Live.Load()+sim.Unwiped.Load()+sim.Misuses.Load() != 0 {
				t.Errorf("%d launches; %d things not freed, %d not wiped, %d misuses", sim.Launches[0].Load(), sim.Live.Load(), sim.Unwiped.Load(), sim.Misuses.Load())
			}
		}()
	}
	for i, g := range []struct {
		k, m      int
		shardSize string
	}{{4, 2, "130K"}, {1, 1, "64K"}, {120, 24, "4K"}, {30, 33, "20000"}} {
		if testing.Short() && i > 0 {
			break
		}
		s := newArchive(t, g.k, g.m, g.shardSize)
		for _, n := range []int{0, 1, 4015, 4016, 4017, 65456, 600_001} {
			treetest.Write(t, s.at(fmt.Sprint("src/", n)), treetest.Bytes(fmt.Sprint(n), n))
		}
		s.silent("put", "--codec=cpu", "src", "/cpu")
		s.silent("put", "--codec=gpu", "src", "/gpu")
		s.storedRight("/gpu/src", "src")
		s.silent("get", "--codec=gpu", "/cpu/src", "healthy")
		treetest.Same(t, s.at("src"), s.at("healthy/src"))

		stored := s.shards(g.k + g.m)
		s.loseShards(g.m)
		s.silent("get", "--codec=gpu", "--no-repair", "/cpu/src", "by-gpu")
		s.silent("get", "--codec=cpu", "--no-repair", "/gpu/src", "by-cpu")
		treetest.Same(t, s.at("src"), s.at("by-gpu/src"))
		treetest.Same(t, s.at("src"), s.at("by-cpu/src"))

		// Each makes the lost shards of both again, byte for byte.
		for _, codec := range []string{"gpu", "cpu"} {
			s.run(0, "admin", "scrub")
			s.silent("admin", "repair", "--all", "--codec="+codec)
			if !maps.Equal(s.shards(g.k+g.m), stored) {
				t.Errorf("%+v: a repair on the %s stores other bytes", g, codec)
			}
			s.loseShards(g.m)
		}
	}
}

func TestGPUFailsAtEachCallOfAPutAndAGet(t *testing.T) {
	sim := gputest.Install(t)
	s := newArchive(t, 2, 1, "66K")
	treetest.Write(t, s.at("src/file"), treetest.Bytes("file", 132_000)) // one stripe of two rows
	s.run(0, "put", "src", "/damaged")
	s.loseShards(1)

	// The calls of starting and stopping are all tried in package gpu. Here are all between: two rows and a probe.
	var started int64
	for low, high := int64(1), int64(256); low < high; started = low { // the first call whose failure is not one of starting
		middle := (low + high) / 2
		sim.Reset(1)
		sim.FailCall.Store(middle)
		if s.command("ls", "--codec=gpu").Run() == nil {
			high = middle
		} else {
			low = middle + 1
		}
	}
	const calls = 60

	stride := int64(1)
	if testing.Short() {
		stride = 10
	}
	for call := started; call < started+calls; call += stride {
		name := fmt.Sprint(call)
		for _, args := range [][]string{{"put", "src", "/" + name}, {"get", "--no-repair", "/damaged/src", "damaged" + name}} {
			sim.Reset(1)
			sim.FailCall.Store(call)
			sim.FailRest.Store(call % 2)
			if out := s.run(0, append(args, "--codec=gpu")...); strings.Count(out, "CUDA_ERROR_UNKNOWN") != 1 {
				t.Fatalf("%s, call %d:\n%s", args[0], call, out)
			}
		}
		s.storedRight("/"+name+"/src", "src")
		treetest.Same(t, s.at("src"), s.at("damaged"+name+"/src"))
	}
}

func TestGPUDamagesEachCopyOfAPutAndAGet(t *testing.T) {
	sim := gputest.Install(t)
	s := newArchive(t, 2, 1, "66K")
	treetest.Write(t, s.at("src/file"), treetest.Bytes("file", 132_000))
	s.run(0, "put", "src", "/damaged")
	s.loseShards(1)
	sim.Reset(1)
	s.run(0, "ls", "--codec=gpu")
	const copies = 9 // that a get makes of its two rows. The last goes into the stripe, as does the put's
	for selfTest, number := sim.Copies.Load(), int64(copies); number > 0 && (!testing.Short() || number == copies); number-- {
		for fault, inject := range map[string]func(int64){"flip": sim.FlipCopy.Store, "tear": sim.TearCopy.Store} {
			name := fmt.Sprint(fault, number)
			for _, args := range [][]string{{"put", "src", "/" + name}, {"get", "--no-repair", "/damaged/src", name}} {
				sim.Reset(1)
				sim.FlipAt.Store(600)
				inject(selfTest + number)
				out, err := s.command(append(args, "--codec=gpu")...).CombinedOutput()
				if !bytes.Contains(out, []byte("a GPU is given up")) || err != nil && number < copies {
					t.Errorf("%s, %s: %v\n%s", args[0], name, err, out)
				} else if err != nil {
					s.run(0, append(args, "--codec=cpu")...)
				}
			}
			s.storedRight("/"+name+"/src", "src")
			treetest.Same(t, s.at("src"), s.at(name+"/src"))
		}
	}
}

func TestGPUThatTurnsWrongFailsTheCommand(t *testing.T) {
	sim := gputest.Install(t)
	s := newArchive(t, 2, 1, "66K")
	s.set("codec", "gpu")
	treetest.Write(t, s.at("src/file"), treetest.Bytes("file", 1<<20))
	s.run(0, "put", "--codec=cpu", "src", "/cpu")
	const selfTest = 10 // launches
	for _, args := range [][]string{{"put", "src", "/gpu"}, {"get", "/cpu/src", "out"}} {
		sim.Reset(1)
		sim.WrongFrom.Store(selfTest + 1)
		if out := s.run(0, args...); !strings.Contains(out, "differ from the CPU's") {
			t.Errorf("wrong from its first stripe:\n%s", out)
		}
	}
	s.storedRight("/gpu/src", "out/src")
	treetest.Same(t, s.at("src"), s.at("out/src"))

	// With memory for one stripe, the first ones are done before that one begins.
	s.set("memory", "200KiB")
	for _, args := range [][]string{{"put", "src", "/later"}, {"get", "/cpu/src", "later"}} {
		sim.Reset(1)
		sim.WrongFrom.Store(selfTest + 28)
		if out, err := s.command(args...).CombinedOutput(); err == nil || !strings.Contains(string(out), "has begun to compute wrongly") {
			t.Errorf("%s, wrong from a later stripe: %v\n%s", args[0], err, out)
		}
		s.run(0, append(args, "--codec=cpu")...)
	}
	s.storedRight("/later/src", "src")
	treetest.Same(t, s.at("src"), s.at("later/src"))
}

func TestWithoutAGPU(t *testing.T) {
	t.Setenv("CUDA_VISIBLE_DEVICES", "") // for a host that has one
	s := newArchive(t, 4, 2, "64K")
	treetest.Write(t, s.at("src/file"), treetest.Bytes("file", 1<<20))
	s.silent("put", "src", "/")
	s.silent("get", "--codec=auto", "/src", "out")
	treetest.Same(t, s.at("src"), s.at("out/src"))

	expect := func(code int, want string, args ...string) {
		t.Helper()
		if out := s.run(code, args...); !strings.Contains(out, want) {
			t.Errorf("fta %q does not say %q:\n%s", args, want, out)
		}
	}
	expect(exit.Usage, "no GPU can be used", "put", "--codec=gpu", "src", "/again")
	expect(exit.Usage, "no GPU can be used", "bench", "codec", "--codec=gpu")
	expect(exit.Usage, `auto, cpu or gpu, not "cuda"`, "ls", "--codec=cuda")
	s.set("codec", "gpu")
	expect(exit.Usage, "no GPU can be used", "get", "/src", "again")
	expect(0, "src", "ls", "--codec=cpu")
	s.set("codec", "GPU")
	expect(exit.Usage, `fta.toml: the codec must be auto, cpu or gpu, not "GPU"`, "ls", "--codec=cpu")
}
