package gpu

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/gputest"
	"nlda/internal/dev/treetest"
)

func TestPTXMatchesItsSource(t *testing.T) {
	source, err := os.ReadFile("ptx.go")
	must(t, err)
	command := string(regexp.MustCompile(`(?m)^//go:generate (.*) -o kernels.ptx$`).FindSubmatch(source)[1])
	_, err = exec.LookPath(strings.Fields(command)[0])
	cephtest.Need(t, "the package clang-16", err)
	_, err = os.ReadFile("kernels.cu") // so that a change to it voids a cached result
	must(t, err)
	for _, capability := range []int{oldestCapability, newerCapability} {
		words := strings.Fields(strings.Replace(command, "sm_52", "sm_"+strconv.Itoa(capability), 1) + " -o -")
		compiler := exec.CommandContext(t.Context(), words[0], words[1:]...)
		compiler.Stderr = t.Output()
		ptx, err := compiler.Output()
		must(t, err)
		if string(ptx) != retarget(kernels, capability) {
			t.Errorf("kernels.ptx is not what kernels.cu gives for sm_%d: run `go generate ./gpu`", capability)
		}
	}
}

func TestNVIDIAsAssemblerTakesTheKernelsWithoutSpills(t *testing.T) {
	_, err := exec.LookPath("ptxas")
	cephtest.Need(t, "ptxas, from the package nvidia-cuda-toolkit", err)
	dir := t.TempDir()
	assemble := func(capability int, ptx string) string {
		treetest.Write(t, filepath.Join(dir, "kernels.ptx"), []byte(retarget(ptx, capability)))
		cmd := exec.CommandContext(t.Context(), "ptxas", "--verbose", "--gpu-name=sm_"+strconv.Itoa(capability), "kernels.ptx")
		cmd.Dir = dir
		said, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("sm_%d: %v\n%s", capability, err, said)
		}
		return string(said)
	}
	const clean = "0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads"
	for _, capability := range []int{70, 80, 90} {
		if said := assemble(capability, kernels); strings.Count(said, " "+clean) != strings.Count(kernels, ".entry ") {
			t.Errorf("a kernel spills on sm_%d:\n%s", capability, said)
		}
	}
	if said := assemble(80, strings.ReplaceAll(kernels, ".maxntid 128,", ".maxntid 1024,")); !regexp.MustCompile(`[1-9]\d* bytes spill stores`).MatchString(said) {
		t.Errorf("with too few registers, no spill is reported:\n%s", said)
	}
}

// opensWith starts a GPU with the text at span replaced, and returns what went wrong.
func opensWith(t *testing.T, sim *gputest.State, span []int, with string) error {
	sim.Reset(1)
	s := defaults()
	s.ptx = kernels[:span[0]] + with + kernels[span[1]:]
	c, err := tryOpen(Always, s)
	if err == nil {
		must(t, c.Close())
	}
	if sim.Misuses.Load() != 0 {
		t.Fatalf("with %q for %q, the PTX did not even load", with, kernels[span[0]:span[1]])
	}
	return err
}

func find(t *testing.T, pattern string) (spans [][]int) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatchIndex(kernels, -1) {
		spans = append(spans, match[2:])
	}
	if len(spans) == 0 {
		t.Fatalf("the PTX has no %s", pattern)
	}
	return spans
}

func TestEveryBarrierIsMissed(t *testing.T) {
	sim := gputest.Load(t, 1)
	for i, span := range find(t, `(bar\.sync\s+0;)`) {
		if err := opensWith(t, sim, span, ""); err == nil || !strings.Contains(err.Error(), "LAUNCH_FAILED") {
			t.Errorf("without barrier %d: %v", i, err)
		}
	}
}

func TestAChangedConstantFailsTheSelfTest(t *testing.T) {
	sim := gputest.Load(t, 1)
	table := find(t, `[{ ](\d+)[,}]`)
	spans := slices.Concat(
		find(t, `and\.b32\s.*, (117901063|50529027);`), // the fields of a byte
		find(t, `mov\.u32\s.*, (81|801|21520);`),       // selectors for prmt
		find(t, `add\.s32\s.*, (2);`),                  // the first count
	)
	for i := 0; i < 6144; i += 307 {
		spans = append(spans, table[i])
	}
	for i, span := range spans {
		n, err := strconv.Atoi(kernels[span[0]:span[1]])
		must(t, err)
		if (!testing.Short() || i%8 == 0) && opensWith(t, sim, span, strconv.Itoa(n^1)) == nil {
			t.Errorf("a change to %d on line %d passes", n, 1+strings.Count(kernels[:span[0]], "\n"))
		}
	}
}

func TestAKeyLeftInSharedMemoryIsSeen(t *testing.T) {
	sim := gputest.Load(t, 1)
	for _, span := range find(t, `(st\.volatile\.shared.*;)`) {
		if must(t, opensWith(t, sim, span, "")); sim.Unwiped.Load() == 0 {
			t.Error("a kernel that does not wipe its shared memory passes")
		}
	}
}
