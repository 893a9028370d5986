package slurm

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nlda/internal/dev/treetest"
)

// A second cluster needs Slurm's database, so here sbatch and scontrol are stand-ins.
func TestAJobOfAnotherClusterIsFollowedThere(t *testing.T) {
	dir := t.TempDir()
	for program, script := range map[string]string{
		"sbatch":   `cat >/dev/null; echo "$* [$SLURM_CLUSTERS]" >"$0.args"; echo '8;far'`,
		"scontrol": "echo 'ClusterName             = near'",
	} {
		treetest.Write(t, filepath.Join(dir, program), []byte("#!/bin/sh\n"+script+"\n"))
		treetest.Must(t, os.Chmod(filepath.Join(dir, program), 0o755))
	}
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	t.Setenv("SLURM_CLUSTERS", "usual")
	for after, want := range map[string]string{
		"6 7":      "--dependency=afterok:6:7 --kill-on-invalid-dep=yes [usual]\n",
		"6 7;far":  "--dependency=afterok:6:7 --kill-on-invalid-dep=yes --clusters=far []\n",
		"7_1;near": "--dependency=afterok:7_1 --kill-on-invalid-dep=yes []\n",
	} {
		job, err := Batch{Nodes: 1, After: strings.Fields(after)}.Submit(t.Context(), new(Command))
		treetest.Must(t, err)
		args, err := os.ReadFile(filepath.Join(dir, "sbatch.args"))
		if err != nil || job != (Submitted{"8", "far"}) || !strings.HasSuffix(string(args), want) {
			t.Errorf("after %s: %+v, %v, from sbatch %s", after, job, err, args)
		}
	}
}

func TestDependenciesThatSlurmWouldMisread(t *testing.T) {
	for want, b := range map[string]Batch{
		`"7;" is not the id`:   {After: []string{"7;"}},
		`";far" is not the id`: {After: []string{";far"}},
		"two clusters":         {After: []string{"7;far", "8;near"}},
		"is to run on dtn":     {After: []string{"7;far"}, Args: []string{"-Mfar", "--clusters=dtn"}},
	} {
		b.Nodes = 1
		if err := b.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gives %v, want %q", b, err, want)
		}
	}
}

func TestQuietIsLeftOut(t *testing.T) {
	got := withoutQuiet([]string{"--quiet", "--qui", "-Q", "-HQ", "-Qt5", "--qos=Q", "-JQ"})
	if want := []string{"-H", "-t5", "--qos=Q", "-JQ"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
