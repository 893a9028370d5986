// Package gputest simulates NVIDIA's two libraries, so that tests can run the real host code and the shipped PTX without a
// GPU. The simulated libraries are in testdata, and need only gcc to build. They show what the kernels compute, but nothing
// about their speed.
package gputest

import (
	"embed"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"github.com/NVIDIA/go-nvml/pkg/dl"
	"golang.org/x/sys/unix"

	"nlda/internal/dev/treetest"
)

//go:embed testdata
var sources embed.FS

// State is memory shared with the simulated libraries, and must match state.h. Calls, copies, steps and launches are
// numbered from 1, and a fault that is set to 0 never happens.
type State struct {
	Devices atomic.Int64 // up to 4. Even ones have compute capability 8.6, and odd ones 6.1
	Hidden  atomic.Int64 // how many of the last devices are shown only by NVML
	// Each of these has a bit for each device. In order, they mean that the device admits only one process, has had a
	// double-bit error, has fallen off the bus, or is too old.
	Exclusive, Uncorrected, Lost, Old atomic.Int64

	FailCall, FailRest atomic.Int64 // the call that fails, and whether all after it do
	HangCall           atomic.Int64 // the call that does not return until this changes
	FlipCopy, FlipAt   atomic.Int64 // the copy in which a bit changes, and in which byte
	DropStep           atomic.Int64 // the copy or launch that is silently left out
	TearCopy           atomic.Int64 // the copy that breaks off half way, after which every call fails
	WrongFrom          atomic.Int64 // the launch of each device from which it computes wrongly
	WrongHashes        atomic.Int64 // counts down to the one launch of fold_slots that gets GHASH wrong. If it is negative, all do
	Gather             atomic.Int64 // no stream makes progress until this many have work at once
	Idle               atomic.Int64 // if set, no copy or kernel does anything

	Calls, Copies, Steps atomic.Int64
	Launches             [4]atomic.Int64
	MostBusy             atomic.Int64 // streams that had work at once
	Registrations        atomic.Int64 // of memory, so far
	Live                 atomic.Int64 // things that are allocated and not freed
	Unwiped              atomic.Int64 // allocations and thread blocks that were left with a key or data
	Misuses              atomic.Int64 // calls that broke the API's rules
	FailedKinds, Kinds   atomic.Int64 // a bit for each function that FailCall has hit, and how many functions there are
}

// Reset clears the counts and faults, and sets the number of devices.
func (s *State) Reset(devices int64) {
	fields := unsafe.Slice(&s.Devices, unsafe.Sizeof(*s)/unsafe.Sizeof(s.Devices))
	for i := range fields {
		fields[i].Store(0)
	}
	s.Devices.Store(devices)
}

// Real reports whether the tests are to use the host's own GPUs instead, as FTA_TEST_GPU=real asks.
func Real() bool { return os.Getenv("FTA_TEST_GPU") == "real" }

// needSimulated skips the test when the host's real GPUs are in use.
func needSimulated(t testing.TB) {
	if Real() {
		t.Skip("this needs the simulated driver")
	}
}

// built caches each library for later tests, by the compiler's arguments. It needs no lock, because tests that set the
// environment never run in parallel.
var built = map[string][]byte{}

// build puts a library in dir, from files in testdata and flags for the compiler.
func build(t testing.TB, dir, library string, args ...string) {
	t.Helper()
	recipe, path := strings.Join(args, " "), filepath.Join(dir, library)
	if built[recipe] != nil {
		treetest.Write(t, path, built[recipe])
		return
	}
	header, err := exec.CommandContext(t.Context(), "go", "list", "-f", "{{.Dir}}", "github.com/NVIDIA/go-nvml/pkg/nvml").Output()
	treetest.Must(t, err)
	gcc := exec.CommandContext(t.Context(), "gcc", append([]string{"-shared", "-fPIC", "-O3", "-march=native", "-Wall", "-Werror", "-pthread",
		"-I", strings.TrimSpace(string(header)), "-Wl,-soname," + library, "-o", path}, args...)...)
	gcc.Dir, gcc.Stderr = filepath.Join(dir, "testdata"), t.Output()
	treetest.Must(t, gcc.Run())
	built[recipe], err = os.ReadFile(path)
	treetest.Must(t, err)
}

// Install builds the libraries, NVML with any flags given, and makes the programs that the test starts use them. With Real it
// skips the test.
func Install(t testing.TB, nvmlFlags ...string) *State {
	t.Helper()
	needSimulated(t)
	dir := t.TempDir()
	treetest.Must(t, os.CopyFS(dir, sources))
	build(t, dir, "libcuda.so.1", "driver.c", "parse.c", "run.c")
	build(t, dir, "libnvidia-ml.so.1", append(nvmlFlags, "nvml.c")...)

	size := int(unsafe.Sizeof(State{}))
	file, err := os.Create(filepath.Join(dir, "state"))
	treetest.Must(t, err)
	defer file.Close()
	treetest.Must(t, file.Truncate(int64(size)))
	memory, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	treetest.Must(t, err)
	t.Setenv("FTA_TEST_GPU_STATE", file.Name())
	t.Setenv("LD_LIBRARY_PATH", dir)
	return (*State)(unsafe.Pointer(&memory[0]))
}

var (
	loading sync.Once
	loaded  *State
)

// Load puts the libraries into this process, where they stay, and resets them. The loader then finds them by name before any
// that are installed. With Real it skips the test.
func Load(t testing.TB, devices int64) *State {
	t.Helper()
	needSimulated(t)
	loading.Do(func() {
		state := Install(t)
		for _, library := range []string{"libcuda.so.1", "libnvidia-ml.so.1"} {
			treetest.Must(t, dl.New(filepath.Join(os.Getenv("LD_LIBRARY_PATH"), library), dl.RTLD_NOW).Open())
		}
		loaded = state
	})
	if loaded == nil {
		t.Fatal("the simulated driver could not be built")
	}
	loaded.Reset(devices)
	return loaded
}
