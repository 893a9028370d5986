package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/dev/treetest"
)

// stagingSite has Slurm and one slow daemon, which lets a user have one open job. Slurm's hooks run fta through a script that logs
// each call in the file "calls", and whose check of a script hangs while there is a file "hang". While there is one named "no-teardown",
// it does nothing for a teardown, as if Slurm had killed that.
type stagingSite struct {
	batchSite
	cluster string
	daemon  *running
}

func newStagingSite(t *testing.T) *stagingSite {
	root := newLocalSite(t, "max_user_jobs = 1\n[slurm]\npartition = \"transfer\"\nuser = \"slurm\"")
	hook := fmt.Sprintf(`#!/bin/sh
cd '%s'
echo "$*" >>calls
[ ! -e hang ] || [ "$2" != check ] || sleep infinity
case "$*" in *stage-cancel*" /proc/"* | *stage-cancel*/script) [ ! -e no-teardown ] || exit ;; esac
exec '%s' --server unix:n1.sock "$@"
`, root.dir, root.binary)
	treetest.Write(t, root.at("hook"), []byte(hook))
	root.sh("chmod 755 hook; install -m 666 /dev/null calls")
	s := &stagingSite{cluster: root.cluster(root.at("hook"))}
	s.root = root.with("SLURM_CONF="+s.cluster+"/slurm.conf", "FTA_MUNGE_SOCKET="+s.cluster+"/munge.socket")
	s.root.file("large", 16<<20)
	s.root.sh(`chmod 644 large; "$fta" put large /`)
	s.daemon = s.root.serve("n1", "--bwlimit=100K")
	s.alice = s.root.as("alice", alice, s.daemon.unix)
	s.alice.sh(`mkdir state; echo old >state/checkpoint; "$fta" put state /alice`)
	return s
}

// sbatch submits a script of Alice's, in which DIR stands for her directory. It returns the job's id, or why it was refused.
func (s *stagingSite) sbatch(options, script string) string {
	treetest.Write(s.alice.t, s.alice.at("job.sh"), []byte("#!/bin/bash\n"+strings.ReplaceAll(script, "DIR", s.alice.dir)+"\n"))
	return s.alice.sh("sbatch --parsable " + options + " job.sh 2>&1 || true")
}

// transfersOf returns the states of the transfers of a Slurm job.
func (s *stagingSite) transfersOf(slurmJob string) (states []string) {
	for _, j := range s.alice.jobs() {
		if j.SlurmJob == slurmJob {
			states = append(states, string(j.State))
		}
	}
	return states
}

func (s *stagingSite) count(call string) int {
	return strings.Count(readText(s.root.t, s.root.at("calls")), "slurm "+call)
}

func TestStagingOnSlurm(t *testing.T) {
	t.Parallel()
	s := newStagingSite(t)
	dropped := s.arrayPastTheLimit(t)
	requeued := s.submitRequeued() // it waits some seconds in the queue
	s.submittedTransfers(t)
	s.refusals(t)
	s.checkRequeued(requeued)
	s.percentSigns(t, "now", "")

	// Slurm loads the file anew for each hook.
	s.root.with("old=" + readText(t, "testdata/burst_buffer-1.lua")).sh(
		`sed 's|"/usr/bin/fta"|"'$PWD/hook'"|' <<<"$old" >old.lua; chmod 644 old.lua; mv old.lua ` + s.cluster + "/burst_buffer.lua")
	s.percentSigns(t, "release 1", fmt.Sprint("--uid=", alice.Uid))
	if states := s.transfersOf(dropped); states != nil {
		t.Errorf("a job that was cancelled while it waited has transfers: %v", states)
	}
}

// A slow recall takes Alice's only job, so all else must wait until it is cancelled. It returns a job that was cancelled meanwhile.
func (s *stagingSite) arrayPastTheLimit(t *testing.T) (dropped string) {
	a := s.alice
	refusals := func() int { return strings.Count(s.daemon.said(), "which is the limit") }
	slow := s.sbatch("--job-name=slow", "#BB_LUA fta get /large DIR/%x-%j\ntrue")
	a.eventually("the slow recall ran", func() bool { return slices.Equal(s.transfersOf(slow), []string{"running"}) })
	dropped = s.sbatch("", "#BB_LUA fta get /alice/state DIR/dropped\ntrue")
	a.eventually("a hook was refused", func() bool { return refusals() > 0 })
	a.sh("scancel " + dropped)

	checks := s.count("check")
	array := s.sbatch("--array=1-3", `#BB_LUA fta get /alice/state DIR/shared \
#BB_LUA     put --remove-source-files -a --exclude '*.tmp' %d/task-%a /alice/array-%A
mkdir task-$SLURM_ARRAY_TASK_ID; cd task-$SLURM_ARRAY_TASK_ID; cp ../shared/state/checkpoint result; touch scrap.tmp`)
	a.eventually("all tasks began to stage in", func() bool { return s.count("stage-in") == 5 })
	transfer := a.id("get", "--slurm", "/alice/state", "by-slurm")
	a.eventually("a transfer job waited", func() bool {
		said, _ := os.ReadFile(a.at("slurm-" + transfer + ".out")) // it is made when the job starts
		return strings.Contains(string(said), "waiting to try again: you have 1 open jobs")
	})
	s.root.sh("touch no-teardown")
	a.sh("scancel " + slow)
	a.eventually("the slow recall was cancelled", func() bool { return slices.Equal(s.transfersOf(slow), []string{"cancelled"}) })
	s.root.sh("rm no-teardown")

	s.completes(transfer)
	for task := 1; task <= 3; task++ {
		s.completes(fmt.Sprint(array, "_", task))
		a.shows(fmt.Sprintf(`"$fta" cat '/alice/array-%s/task-%[2]d/*'; ls task-%[2]d`, array, task), "old\nscrap.tmp")
	}
	if got := s.count("check") - checks; got != 1 {
		t.Errorf("the array's script was checked %d times", got)
	}
	return dropped
}

// The job changes a file that was recalled, is requeued, and writes one more file after its SIGTERM.
func (s *stagingSite) submitRequeued() string {
	return s.sbatch("", `#BB_LUA fta get /alice/state DIR/requeued put --remove-source-files DIR/requeued/out /alice/requeued
#BB_LUA fta put DIR/requeued/out /alice/second-copy
set -e; cd requeued
if [[ -z $SLURM_RESTART_COUNT ]]; then
	mkdir out; echo newer >state/checkpoint; echo early >out/early
	trap 'sleep 2; echo late >out/late; exit' TERM
	scontrol requeue $SLURM_JOB_ID || true
	while :; do sleep 0.1 || true; done
fi
{ cat state/checkpoint out/early; "$fta" cat /alice/requeued/out/late; } >out/seen`)
}

func (s *stagingSite) checkRequeued(id string) {
	s.completes(id)
	s.alice.shows(`"$fta" cat /alice/second-copy/out/seen`, "newer\nearly\nlate")
	s.alice.shows(`"$fta" cat /alice/requeued/out/seen; ls requeued`, "newer\nearly\nlate\nstate")
}

func (s *stagingSite) submittedTransfers(t *testing.T) {
	a := s.alice
	first := a.with("SBATCH_ARRAY_INX=1-3", "SBATCH_GRES=gpu:4", "SBATCH_MEM_PER_NODE=900G", "SBATCH_TIMELIMIT=77").id(
		"put", "--slurm", "--sbatch-arg=--quiet", "--sbatch-arg=--hold", "state", "/alice/first")
	a.shows("squeue --noheader --format='%i %l' --jobs="+first, first+" 1:17:00")
	second := a.id("get", "--slurm", "--after", first+";fta", "/alice/first/state", "second")
	if dependency := a.sh("squeue --noheader --format=%E --jobs=" + second); !strings.HasPrefix(dependency, "afterok:"+first) {
		t.Errorf("the dependency of --after ID;CLUSTER is %q", dependency)
	}
	a.sh("scontrol release " + first)
	s.completes(second)
	a.shows("cat second/state/checkpoint", "old")
	a.expect(exit.Usage, []string{"put", "--slurm", "--after=1;one", "--after=2;two", "state", "/alice"}, "two clusters")
}

func (s *stagingSite) refusals(t *testing.T) {
	if said := s.sbatch("", "#BB_LUA fta put DIR/load50%_run /alice\ntrue"); !strings.Contains(said, "Write %% for a %") {
		t.Errorf("sbatch of a %% that Slurm would drop: %s", said)
	}
	s.root.sh("touch hang")
	if said := s.sbatch("", "#BB_LUA fta put DIR/state /alice\ntrue"); !strings.Contains(said, "submit the job again") {
		t.Errorf("sbatch while fta hangs: %s", said)
	}
	s.root.sh("rm hang")
}

// The stage-out fails, since its output is missing. It is run again by hand, on the script as it was written.
func (s *stagingSite) percentSigns(t *testing.T, name, retryFlags string) {
	a := s.alice
	id := s.sbatch("--job-name='"+name+"'", `#BB_LUA fta get /alice/state "DIR/%x/lit%%j" put "%d/%x/load50%%_run" "/alice/%u %x %j %%j"`+"\ntrue")
	var failed jsonout.Job
	a.eventually("the stage-out failed", func() bool {
		for _, j := range a.jobs() {
			if j.SlurmJob == id && j.State == "failed" {
				failed = j
			}
		}
		return failed.ID != ""
	})
	dest := fmt.Sprintf("/alice/nobody %s %s %%j", name, id)
	if failed.Source != a.at(name+"/load50%_run") || failed.Dest != dest {
		t.Errorf("the hook's transfer: %+v", failed)
	}
	a.sh(fmt.Sprintf("cd '%s'; cp lit%%j/state/checkpoint load50%%_run", name))
	s.root.with("FTA_SERVER=" + s.daemon.unix).sh(fmt.Sprintf(`scontrol write batch_script %s %[1]s.sh; "$fta" slurm stage-out --job %[1]s %[2]s %[1]s.sh`, id, retryFlags))
	a.shows(`"$fta" cat '`+dest+`/load50%_run'; scancel --hurry `+id, "old")
}
