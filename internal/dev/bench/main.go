// Command bench measures the speed of the fta binary and of comparable tools in one run, and fta's peak memory on inputs
// that are far larger than its memory. Every recalled file is compared with its source. It prints the figures. Only the parts
// growth, growth-ceph, status and catalog have a threshold for passing.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"log"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

var (
	binary  = flag.String("fta", "bin/fta", "the binary to measure")
	parent  = flag.String("dir", "/dev/shm", "where to work; it needs 7 GiB for speed, 16 GiB for scale and 33 GiB for memory")
	disk    = flag.String("disk", "/var/tmp", "a directory on a real disk, with 3 GiB of room, for the part disk")
	warm    = flag.Int("warm", 0, "GiB to write and remove before each step, more than the step needs, for a virtual machine that gives freed memory back to its host")
	plotTo  = flag.String("plot", "", "draw the ratios into this SVG or PNG file")
	files   = flag.Int("files", 5000, "how many files the parts latency and links move")
	dirs    = flag.Int("dirs", 500, "how many directories the smaller archive of the part growth has")
	peer    = flag.Bool("peer", true, "have the part growth show format 1 too")
	records = flag.Int("records", 1_000_000, "how many stripe records the part status fabricates")
	rounds  = flag.Int("rounds", 3, "runs of each tool, taking turns; the median counts")
)

// errMiss marks a figure that is over its threshold.
var errMiss = errors.New("a target is missed")

func main() {
	log.SetFlags(0)
	flag.Parse()
	if err := run(flag.Args()); err != nil {
		log.Fatalln("bench:", err)
	}
}

func run(parts []string) (err error) {
	*binary, err = filepath.Abs(*binary)
	if err != nil {
		return err
	}
	type input struct {
		name    string
		make    func(dir string) error
		measure func(workspace, string) error
	}
	inputs := map[string][]input{
		"speed": {
			{"a 2 GiB file", largeFile(2 << 30), workspace.speed},
			{"50,000 files of 0-8 KiB", smallFiles(50_000, 500, 8<<10), workspace.speed},
		},
		"mount": {
			{"a 2 GiB file", largeFile(2 << 30), workspace.mountLarge},
			{"50,000 files of 0-8 KiB", smallFiles(50_000, 500, 8<<10), workspace.mountSmall},
		},
		"latency": {
			{fmt.Sprint(*files, " files of 1-8 KiB, ten to a directory"), latencyTree(10), workspace.latency},
			{fmt.Sprint(*files, " files of 1-8 KiB in one directory"), latencyTree(*files), workspace.latency},
		},
		"links": {{fmt.Sprint(*files, " files of 1-8 KiB with two names each"), linkedTree, workspace.latency}},
		"codec": {{"RS(120,24) on one core", noInput, workspace.codec}},
		"scale": {
			{"a 400 MiB file", noInput, scale(func(times int) func(string) error { return largeFile(int64(times) * 400 << 20) })},
			{"30,000 files of 0-8 KiB", noInput, scale(func(times int) func(string) error { return smallFiles(times*30_000, 500, 8<<10) })},
		},
		"daemon": {
			{"a 1 GiB file", largeFile(1 << 30), workspace.daemonScaling}, {"a 128 MiB file", largeFile(128 << 20), workspace.manyClients},
			{"a 2 GiB file", largeFile(2 << 30), workspace.daemonOverhead}, {"50,000 files of 0-8 KiB", smallFiles(50_000, 500, 8<<10), workspace.daemonOverhead},
		},
		"disk":        {{"a 2 GiB file", largeFile(2 << 30), workspace.onDisk}, {"a 1 GiB file", largeFile(1 << 30), workspace.diskCalls}},
		"cores":       {{"a file of 1,000 stripes", largeFile(coresBytes), workspace.manyCores}},
		"ceph":        {{"a 1 GiB file", largeFile(cephBytes), workspace.ceph}},
		"wide":        {{"a 2 GiB file", largeFile(2 << 30), workspace.wide}},
		"repair":      {{"256 MiB", largeFile(256 << 20), workspace.losses}},
		"growth":      {{"SQLite", noInput, growthOf(false, *dirs, *peer)}},
		"growth-ceph": {{"Ceph", noInput, growthOf(true, 200, false)}},
		"catalog":     {{"4 movers on 3 OSDs", noInput, catalogOf(3, 4)}, {"12 movers on 6 OSDs", noInput, catalogOf(6, 12)}},
		"passes":      {{"What reads everything", noInput, workspace.passes}},
		"formats":     {{"everyday commands", formatInputs, workspace.formats}},
		"status":      {{"a fabricated catalog", smallFiles(1, 1, 1<<10), workspace.largeStatus}},
		"scrub":       {{"a 64 MiB file", largeFile(64 << 20), workspace.scrubScaling}},
		"memory": {
			{"a 10 GiB file", largeFile(10 << 30), workspace.memory},
			{"1,000,000 files of 0-256 bytes in one directory", smallFiles(1_000_000, 1_000_000, 256), workspace.memory},
		},
	}
	if len(parts) == 0 {
		parts = []string{"speed", "memory"}
	}
	var misses error // which do not keep the later parts from running
	for _, part := range parts {
		if inputs[part] == nil {
			return fmt.Errorf("%q is not one of %s", part, strings.Join(slices.Sorted(maps.Keys(inputs)), ", "))
		}
		for _, in := range inputs[part] {
			dir, err := os.MkdirTemp(*parent, "fta-bench-")
			if err != nil {
				return err
			}
			w := workspace(dir)
			if err = in.make(w.path("src")); err == nil {
				err = in.measure(w, in.name)
			}
			if errors.Is(err, errMiss) {
				misses, err = errors.Join(misses, err), nil
			}
			if err = errors.Join(err, os.RemoveAll(dir)); err != nil {
				return errors.Join(misses, err)
			}
		}
	}
	if *plotTo != "" && len(recorded.names) > 0 {
		return errors.Join(misses, plotRatios(*plotTo))
	}
	return misses
}

// workspace is a directory with the input in src.
type workspace string

func (w workspace) path(name string) string { return filepath.Join(string(w), name) }

type cost struct {
	seconds float64
	// cpu is the processor time, in seconds.
	cpu     float64
	peakMiB int64
	output  []byte
}

// steps runs commands in the workspace, one after the other. The second and third are the ones that callers time, so with
// -warm the memory is warmed before those two.
func (w workspace) steps(commands ...[]string) (costs []cost, err error) {
	for i, args := range commands {
		c, err := w.step(i == 1 || i == 2, args...)
		if err != nil {
			return nil, err
		}
		costs = append(costs, c)
	}
	return costs, nil
}

func (w workspace) command(args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Stderr = string(w), os.Stderr
	cmd.Env = append(os.Environ(), "FTA_CONFIG="+w.path("store"), "RESTIC_REPOSITORY="+w.path("store"),
		"RESTIC_PASSWORD=bench", "RESTIC_CACHE_DIR="+w.path("store/cache"), "RESTIC_COMPRESSION=off")
	return cmd
}

func (w workspace) step(timed bool, args ...string) (cost, error) {
	if *warm > 0 && timed {
		if err := w.warmUp(); err != nil {
			return cost{}, err
		}
	}
	cmd := w.command(args...)
	began := time.Now()
	output, err := cmd.Output()
	if err != nil {
		return cost{}, fmt.Errorf("%v: %w\n%s", args, err, output)
	}
	c := cost{seconds: time.Since(began).Seconds(), peakMiB: peakOf(cmd), output: output}
	c.cpu = (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()
	return c, nil
}

// warmUp writes and removes a large file, so that the free memory has just been in use. In a virtual machine, a page that
// the host must supply anew can cost several times as much as writing it. Without warming, the order of the steps would
// decide which of them pays that cost.
func (w workspace) warmUp() error {
	f, err := os.Create(w.path("ballast"))
	if err != nil {
		return err
	}
	block := make([]byte, 1<<20)
	for i := 0; i < *warm<<10 && err == nil; i++ {
		_, err = f.Write(block)
	}
	return errors.Join(err, f.Close(), os.Remove(f.Name()))
}

func fta(args ...string) []string { return append([]string{*binary, "-q"}, args...) }

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// medianCost returns the run with the median processor time.
func medianCost(runs []cost) cost {
	return slices.SortedFunc(slices.Values(runs), func(a, b cost) int { return cmp.Compare(a.cpu, b.cpu) })[len(runs)/2]
}

func (w workspace) memory(name string) error {
	commands := [][]string{
		fta("init", "store"), fta("put", "src", "/"), fta("put", "src", "/"), fta("get", "/src", "out"),
		fta("verify", "/src", "--against", "src"), {"sh", "-c", `exec "$0" ls -l /src >/dev/null`, *binary}, {"diff", "-r", "src", "out/src"},
	}
	costs, err := w.steps(commands...)
	if err != nil {
		return err
	}
	fmt.Printf("%s:\n", name)
	for i, step := range []string{"put", "put again", "get", "verify", "ls -l"} {
		fmt.Printf("  %-10s peak %3d MiB   %.1f s\n", step, costs[1+i].peakMiB, costs[1+i].seconds)
	}
	return w.mountMemory()
}
