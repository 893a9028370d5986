package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/dev/gputest"
	"nlda/internal/dev/treetest"
)

// diagnoses runs the doctor, which must have a finding that starts with each "STATUS CHECK" and has the text after the colon.
func (s shell) diagnoses(code int, want ...string) {
	s.t.Helper()
	s.diagnosesOf(nil, code, want...)
}

// diagnosesOf is diagnoses with some directories to check.
func (s shell) diagnosesOf(dirs []string, code int, want ...string) {
	s.t.Helper()
	out, err := s.command(append([]string{"doctor", "--json"}, dirs...)...).Output()
	var findings []jsonout.Finding
	if jsonErr := json.Unmarshal(out, &findings); codeOf(err) != code || jsonErr != nil {
		s.t.Fatalf("%v, %v, want exit code %d\n%s", err, jsonErr, code, out)
	}
	for _, line := range want {
		head, text, _ := strings.Cut(line, ": ")
		if !slices.ContainsFunc(findings, func(f jsonout.Finding) bool {
			return fmt.Sprint(f.Status, " ", f.Check) == head && strings.Contains(f.Detail+f.Fix, text)
		}) {
			s.t.Errorf("no finding is %q:\n%s", line, out)
		}
	}
	for _, f := range findings {
		if (f.Status == "warning" || f.Status == "failed") != (f.Fix != "") {
			s.t.Errorf("%+v: a fix goes with trouble, and only with that", f)
		}
	}
}

func TestDoctorOnAMover(t *testing.T) {
	t.Parallel()
	s := newArchive(t, 4, 2, "16K")
	s.set("codec", "cpu")
	s.diagnoses(0, "ok config: RS(4,2)", "ok keyring: 1 key", "ok catalog", "ok disks: 6 of 6", "ok placement: any 2 disks", "warning placement: 1 file system",
		"ok cpu", "skipped gpu", "skipped munge", "skipped daemons", "skipped slurm")
	if left := s.sh("find archive/disks -type f ! -name label"); left != "" {
		t.Errorf("it has left %s", left)
	}
	if out := s.run(0, "doctor", "-q"); !strings.Contains(out, "fix: ") || strings.Contains(out, "keyring") {
		t.Errorf("with -q:\n%s", out)
	}

	for _, c := range []struct {
		damage string
		code   int
		want   []string
	}{
		{"echo 'colour = 1' >>fta.toml", exit.Failed, []string{`failed config: unknown key "colour"`}},
		{"sed -i s/cpu/fpga/ fta.toml", exit.Failed, []string{"failed config: fpga"}},
		{`sed -i '1i memory = "900TiB"' fta.toml; chmod 666 fta.toml`, exit.Failed, []string{"failed config: 900TiB", "warning config: chmod o-w"}},
		{
			`printf '[serve]\nlisten = ["unix:%s/s", "770"]\nadmin_group = "no such"\naudit_log = "no/log"\nmetrics_listen = "x"\ngc_every = "1d"' "$PWD" >>fta.toml`, exit.Failed,
			[]string{`failed config: "770"`, "failed config: admin_group", "failed config: audit_log", "failed config: metrics_listen", "warning config: scrub_every", "warning daemons: systemctl"},
		},
		{"chmod 644 keyring", exit.Failed, []string{"failed keyring: chmod 600", "skipped catalog", "ok cpu"}},
		{`"$fta" init other --disks=1 -q; cp other/keyring .`, exit.Failed, []string{"ok keyring", "failed catalog: newest keyring"}},
		{"rm -r catalog", exit.Failed, []string{"failed catalog: rebuild-catalog"}},
		{"rm -r disks/002", 0, []string{"warning disks: 002", "warning placement: any 1 disk,"}},
		{"rm -r disks/00[0-3]", exit.Failed, []string{"warning disks: and 1 more", "failed placement: refused"}},
		{"cd disks/001; rm -rf ??; for i in {0..255}; do printf '%02x\\n' $i; done | xargs touch", exit.Failed, []string{"failed disks: 001: write", "ok disks: 5 of 6"}},
		{`sed -i -E '/id = "00[0-2]"/s/ }/, host = "a" }/' fta.toml`, 0, []string{"warning placement: 2 hosts"}},
	} {
		s.sh("rm -rf broken; cp -a archive broken; cd broken; " + c.damage)
		s.with("FTA_CONFIG=broken").diagnoses(c.code, c.want...)
	}
}

func TestDoctorTriesEachDevice(t *testing.T) {
	sim := gputest.Install(t)
	s := newArchive(t, 2, 1, "16K")
	sim.Reset(2)
	sim.Old.Store(2)
	s.diagnoses(0, "ok gpu: same bytes", "warning gpu: nvidia-smi")
	sim.Reset(1)
	sim.WrongFrom.Store(1)
	s.set("codec", "gpu")
	s.diagnoses(exit.Failed, "failed gpu", "ok disks")
}

func TestDoctorOnALoginNode(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "listen = [\"unix:a.sock\"]\nname = \"a\"\n[slurm]\npartition = \"transfer\"\nuser = \"root\"")
	s = s.with("FTA_MUNGE_SOCKET=" + s.cluster() + "/munge.socket")
	d := s.serve("a", "--listen=127.0.0.1:0")

	// Slurm's commands are stand-ins that say what they are told to.
	slurm := func(program, script string) {
		treetest.Write(t, s.at("bin/"+program), []byte("#!/bin/sh\n"+script+"\n"))
		must(t, os.Chmod(s.at("bin/"+program), 0o755))
		must(t, os.Chmod(s.at("bin"), 0o755))
	}
	slurm("sbatch", `test "$*" = "--test-only --wrap=true --partition=transfer"`)
	user := s.as("alice", alice).with("PATH="+s.at("bin"), "FTA_CONFIG=client.toml")
	servers := func(list string) {
		treetest.Write(t, user.at("client.toml"), []byte("servers = ["+list+"]"))
		must(t, os.Chmod(user.at("client.toml"), 0o644))
	}
	servers(fmt.Sprintf("%q, %q", "unix:"+s.at("gone.sock"), d.tcp))
	user.diagnoses(0, "ok config: client", "ok munge", "ok daemons: "+d.tcp, "warning daemons: gone.sock", "ok slurm: transfer")
	user.with("FTA_MUNGE_SOCKET="+s.at("none")).diagnoses(exit.Failed, "failed munge: munged", "failed daemons: start munged", "skipped slurm")
	user.with("PATH="+s.dir).diagnoses(0, "warning slurm: not on the PATH")

	mover := s.with("PATH=" + s.at("bin"))
	slurm("sinfo", "echo b; echo ab")
	slurm("scontrol", "echo 'BurstBufferType         = (null)'; echo 'SlurmUser               = slurm(64030)'")
	mover.diagnoses(exit.Failed, "ok daemons: a.sock", "warning slurm: no node a", `failed slurm: user = "slurm"`, "warning slurm: BurstBufferType")
	slurm("sinfo", "echo a")
	slurm("scontrol", "echo 'BurstBufferType         = burst_buffer/lua'; echo 'SlurmUser               = root(0)'")
	if out := mover.run(0, "doctor"); strings.Count(out, " slurm  ") != 1 {
		t.Errorf("all is well with Slurm, but:\n%s", out)
	}
	slurm("sbatch", "echo 'invalid partition specified' >&2; exit 1")
	user.diagnoses(exit.Failed, "failed slurm: invalid partition")
}
