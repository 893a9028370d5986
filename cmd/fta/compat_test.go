package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/cli/simcmd"
	"nlda/internal/dev/compat"
	"nlda/internal/dev/gputest"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/config"
	ftapb "nlda/proto"
)

// releases has a directory for each release, which scripts/record-release wrote and nothing may change.
const releases = "testdata/releases"

var recordIn = flag.String("record-in", "", "describe this checkout in a `directory`, in place of comparing it with the releases")

func eachRelease(t *testing.T, name string, visit func(release string, surface compat.Surface)) {
	t.Helper()
	dirs, err := filepath.Glob(releases + "/*")
	if err != nil || len(dirs) == 0 {
		t.Fatalf("no release is recorded in %s: %v", releases, err)
	}
	for _, dir := range dirs {
		surface, err := compat.Parse(readText(t, filepath.Join(dir, name+".txt")))
		must(t, err)
		visit("release "+filepath.Base(dir), surface)
	}
}

// keeps fails for each fact of any release that the current surface breaks.
func keeps(t *testing.T, name string, current compat.Surface) {
	t.Helper()
	if *recordIn != "" {
		treetest.Write(t, filepath.Join(*recordIn, name+".txt"), []byte(current.String()))
		return
	}
	eachRelease(t, name, func(release string, released compat.Surface) {
		if breaks := compat.Breaks(released, current); len(breaks) > 0 {
			t.Errorf("this breaks programs that were written for %s:\n%s", release, strings.Join(breaks, "\n"))
		}
	})
}

func TestCompatGoAPI(t *testing.T) {
	t.Parallel()
	public, err := compat.LoadPublic("nlda")
	must(t, err)
	keeps(t, "go", compat.GoAPI("nlda", public))
}

func TestCompatProto(t *testing.T) { keeps(t, "proto", compat.Proto(ftapb.File_fta_proto)) }

func TestCompatConfig(t *testing.T) {
	keeps(t, "config", compat.Config(config.FileName, reflect.TypeFor[config.Config]()))
}

func TestCompatCommands(t *testing.T) {
	root := rootCommand(app.New(io.Discard))
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	keeps(t, "commands", compat.Commands(root))
}

func TestCompatExitCodes(t *testing.T) {
	s := compat.Surface{}
	kinds := map[string]error{
		"success": nil, "lost": fta.ErrLost, "denied": fta.ErrDenied, "unavailable": fta.ErrUnavailable, "invalid": fta.ErrInvalid,
		"partial": fta.ErrPartial, "cancelled": context.Canceled, "not found": fs.ErrNotExist, "other": errors.New("other"),
	}
	for name, err := range kinds {
		s.Add("the exit code", "for "+name, fmt.Sprint(exit.Code(err)))
		for other, second := range kinds {
			if err != nil && second != nil && name < other {
				s.Add("the exit code", "for both "+name+" and "+other, fmt.Sprint(exit.Code(errors.Join(err, second))))
			}
		}
	}
	s.Add("the exit code", "for an unknown flag", fmt.Sprint(codeOf(shell{t: t, dir: t.TempDir(), binary: "fta"}.command("ls", "--no-such-flag").Run())))
	keeps(t, "exit-codes", s)
}

// newOwnSite has an archive that needs no privilege to serve.
func newOwnSite(t *testing.T) shell {
	s := shell{t: t, dir: treetest.QuickDir(t), binary: "fta"}
	s.run(0, "init", "archive", "--disks=4", "--data-shards=2", "--parity-shards=1", "--shard-size=16K")
	s.file("src/file", 1000)
	return s
}

func TestCompatMetrics(t *testing.T) {
	gputest.Install(t).Reset(1) // for the metrics of a GPU's sensors
	s := newOwnSite(t)
	d := s.serveMetrics("a")
	s.with("FTA_SERVER="+d.unix).run(0, "put", "src", "/")
	var scrape string
	s.eventually("the metrics had a sweep, a request and a GPU", func() bool {
		scrape = d.get("/metrics")
		return strings.Contains(scrape, "\nfta_archive_files") && strings.Contains(scrape, `call="Transfer"`) && strings.Contains(scrape, "\nfta_gpu_info")
	})
	current, err := compat.Metrics(scrape, "fta_", "archive", "host", "gpu", "model", "call")
	must(t, err)
	keeps(t, "metrics", current)
}

// jsonOutput is what a command prints with --json.
type jsonOutput struct {
	name string
	// A report has the fields of its type among those that all reports have.
	fields   reflect.Type
	isReport bool
	// The arguments of a run that gives this output, after the name. The runs share an archive, and go in order.
	// JOB, DAEMON and UID stand for a job's id, a daemon's address and the test's user.
	args string
}

func printed[T any](name, args string) jsonOutput {
	return jsonOutput{name, reflect.TypeFor[T](), false, args}
}
func reported[T any](name, args string) jsonOutput {
	return jsonOutput{name, reflect.TypeFor[T](), true, args}
}

var jsonOutputs = []jsonOutput{
	reported[jsonout.Summary]("put", "-v src /"),
	reported[jsonout.Summary]("get", "-v /src out"),
	reported[jsonout.Summary]("verify", "-v /src --against src"),
	printed[jsonout.Job]("put --detach", "src /again"),
	reported[jsonout.Summary]("job wait", "JOB"),
	printed[jsonout.Job]("job show", "JOB"),
	printed[jsonout.Job]("get --detach", "/src detached"),
	printed[jsonout.SlurmJob]("put --slurm", "src /"),
	printed[jsonout.SlurmJob]("get --slurm", "/src out"),
	reported[jsonout.Summary]("slurm stage-in", "--server=DAEMON --uid=UID --job=1 script"),
	reported[jsonout.Summary]("slurm stage-out", "--server=DAEMON --uid=UID --job=1 script"),
	printed[[]jsonout.Job]("job list", ""),
	printed[[]jsonout.Info]("ls", "-R /src"),
	printed[jsonout.Info]("stat", "/src/file"),
	printed[jsonout.Usage]("du", "/src"),
	printed[jsonout.Share]("du --by=owner", "/src"),
	printed[[]jsonout.Info]("find", "/src"),
	printed[[]jsonout.UserQuota]("quota", ""),
	printed[[]jsonout.Sum]("sum", "/src"),
	reported[jsonout.Summary]("chmod", "-v 600 /again/src/file"),
	reported[jsonout.Summary]("chown", "-v UID /again/src/file"),
	reported[jsonout.Summary]("mv", "-v -T /again /moved"),
	reported[jsonout.Summary]("rm", "-rv /moved"),
	reported[jsonout.Summary]("undelete", "-v /moved"),
	printed[jsonout.Status]("status", ""),
	printed[[]jsonout.Finding]("doctor", ""),
	printed[[]jsonout.Quota]("admin quota list", ""),
	printed[[]jsonout.Key]("admin key list", ""),
	printed[[]jsonout.Disk]("admin disk list", ""),
	printed[jsonout.StopCheck]("admin disk ok-to-stop", "003"),
	printed[[]jsonout.SilentGroup]("admin repeer", ""),
	reported[jsonout.Expansion]("admin expand", ""),
	reported[jsonout.Repair]("admin disk drain", "-v 003"),
	reported[jsonout.Repair]("admin repair", ""),
	reported[jsonout.Scrub]("admin scrub", ""),
	reported[jsonout.Collect]("admin gc", ""),
	reported[jsonout.Check]("admin check", ""),
	reported[jsonout.Reseal]("admin key reseal", ""),
	printed[jsonout.BenchStore]("bench store", "--size=100K"),
	printed[jsonout.BenchCodec]("bench codec", "--codec=cpu --size=1 --shard-size=4K --time=1ns"),
	printed[simcmd.Odds]("sim odds", "--disks=200 --failed=3"),
	printed[simcmd.Durability]("sim durability", "--disks=12 --data-shards=4 --parity-shards=2 --data=100MB"),
	printed[simcmd.Plan]("sim plan", "--disks=24 --hosts=8 --max-shards=6 --target=10% --shard-size=64K"),
	printed[simcmd.Rebuilds]("sim rebuild", "--servers=6 --disks-per-server=4 --data-shards=8 --parity-shards=4 --transfers=1000"),
	printed[simcmd.KVS]("sim kvs", "--servers=4 --clients-per-server=4"),
	printed[simcmd.Catalog]("sim catalog", "--movers=1 --workload=single --target=1"),
	reported[jsonout.Rebuild]("admin rebuild-catalog", ""),
}

// The types show the fields that a run leaves out.
func TestCompatJSONTypes(t *testing.T) {
	s := compat.Surface{}
	for _, output := range jsonOutputs {
		s.AddJSON("fta "+output.name, "", output.fields)
		if output.isReport {
			s.AddJSON("fta "+output.name, "", reflect.TypeFor[jsonout.Ending]())
			s.AddJSON("fta "+output.name, ".events", reflect.TypeFor[[]jsonout.Event]())
		}
	}
	keeps(t, "json", s)
}

// The runs show that the commands still print those types.
func TestCompatJSONRuns(t *testing.T) {
	if *recordIn != "" {
		t.Skip("there is nothing to record")
	}
	t.Parallel()
	s := newOwnSite(t)
	s.run(0, "mkdir", "/limited")
	s.run(0, "admin", "quota", "set", "/limited", "--files=5")
	s.sh(`echo "#BB_LUA fta get /src $PWD/staged put $PWD/staged /" >script && printf '#!/bin/sh\ncat >/dev/null; echo 42' >sbatch && chmod +x sbatch`)
	s = s.with("PATH=" + s.dir + ":" + os.Getenv("PATH"))
	d, job := s.serve("a"), ""
	for _, output := range jsonOutputs {
		switch output.name {
		case "ls": // the jobs have had their turn
			d.drain()
		case "admin rebuild-catalog":
			s.sh("rm -r archive/catalog")
		}
		args := strings.NewReplacer("JOB", job, "DAEMON", d.unix, "UID", fmt.Sprint(os.Geteuid())).Replace(output.args)
		cmd := s.command(strings.Fields(output.name + " --json " + args)...)
		cmd.Stderr = t.Output()
		out, runErr := cmd.Output() // the doctor may find fault with the host
		var value any
		if err := json.Unmarshal(out, &value); err != nil {
			t.Fatalf("fta %s (%v) has printed %q: %v", output.name, runErr, out, err)
		}
		if output.name == "put --detach" {
			job = fmt.Sprint(value.(map[string]any)["id"])
		}
		eachRelease(t, "json", func(release string, released compat.Surface) {
			if misfits := released.Misfits("fta "+output.name, value); len(misfits) > 0 {
				t.Errorf("fta %s --json breaks programs that were written for %s:\n%s", output.name, release, strings.Join(misfits, "\n"))
			}
		})
	}
}
