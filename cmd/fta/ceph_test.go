package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"nlda/internal/base/parallel"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
	"nlda/rados"
)

// cephShell is a shell whose archive is in a namespace of its own, used as the cephx user with the least capabilities.
type cephShell struct {
	shell
	*cephtest.Cluster
	namespace string
}

func (s cephShell) initArgs(dir string, more ...string) []string {
	return append([]string{
		"init", dir, "--ceph-conf", s.Conf, "--shard-pool", cephtest.ShardPool, "--catalog-pool", cephtest.CatalogPool,
		"--ceph-user=fta", "--ceph-namespace", s.namespace, "--data-shards=5", "--parity-shards=3", "--shard-size=128K",
	}, more...)
}

// expect runs a command that must say certain things.
func (s shell) expect(code int, args []string, words ...string) {
	s.t.Helper()
	out := s.run(code, args...)
	for _, word := range words {
		if !strings.Contains(out, word) {
			s.t.Errorf("fta %q does not say %q:\n%s", args, word, out)
		}
	}
}

func (s shell) status() (status jsonout.Status) {
	s.t.Helper()
	must(s.t, json.Unmarshal([]byte(s.run(0, "status", "--json")), &status))
	return status
}

// configure adds lines to the end of the config.
func (s shell) configure(lines string) {
	text, err := os.ReadFile(s.at("archive/fta.toml"))
	must(s.t, err)
	treetest.Write(s.t, s.at("archive/fta.toml"), append(text, lines...))
}

// recall gets /src into a new directory, and compares it with the local one.
func (s shell) recall() {
	s.t.Helper()
	out, err := os.MkdirTemp(s.dir, "out")
	must(s.t, err)
	s.run(0, "get", "--no-repair", "/src", out)
	treetest.Same(s.t, s.at("src"), out+"/src")
}

type cephCase struct {
	name string
	run  func(cephShell)
}

// onOneCluster returns a test that runs some cases in turn on a cluster of its own.
func onOneCluster(cases []cephCase) func(*testing.T) {
	return func(t *testing.T) {
		cluster := cephtest.For(t, rados.Open, 10, "--bluestore", "--cephx")
		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) {
				s := cephShell{shell{t: t, dir: treetest.QuickDir(t), binary: "fta"}, cluster.In(t), c.name}
				s.run(0, s.initArgs("archive")...)
				c.run(s)
			})
		}
	}
}

// The parts of this test are the package's longest, and mostly wait. So they all start at once, where t.Parallel would have them
// queue behind other tests.
func TestOnCeph(t *testing.T) {
	t.Parallel()
	var parts sync.WaitGroup
	for name, part := range map[string]func(*testing.T){
		// The first two export and import the catalog pool, with all of its namespaces, so they run while it is small.
		"KeptDisks": onOneCluster([]cephCase{
			{"OldCatalog", cephShell.oldCatalog}, {"TwoCatalogs", cephShell.twoCatalogs}, {"RoundTrip", cephShell.roundTrip},
			{"TwoMovers", cephShell.twoMovers}, {"Refusals", cephShell.refusals}, {"Rebuild", cephShell.rebuild}, {"Frozen", cephShell.frozen},
			{"Mount", cephShell.mountWithOSDsDown},
		}),
		"LostDisks": onOneCluster([]cephCase{{"Killed", cephShell.killed}, {"Repair", cephShell.repair}, {"Rot", cephShell.rot}, {"Full", cephShell.full}}),
		"AtASite":   atASite,
	} {
		parts.Go(func() { t.Run(name, part) })
	}
	parts.Wait()
}

func (s cephShell) roundTrip() {
	treetest.Tricky(s.t, s.at("src"))
	treetest.Write(s.t, s.at("src/large"), treetest.Bytes("large", 5<<20))
	s.run(0, "put", "src", "/")
	s.recall()
	s.run(0, "verify", "/src", "--against", "src")
	s.expect(0, []string{"put", "src", "/"}, "already there")

	osds := map[string][]int{}
	for _, place := range s.Places(s.namespace) {
		stripe, _, _ := strings.Cut(place.Name, ".")
		if slices.Contains(osds[stripe], place.OSD) {
			s.t.Errorf("Ceph has two shards of stripe %s on OSD %d", stripe, place.OSD)
		}
		osds[stripe] = append(osds[stripe], place.OSD)
	}
	status := s.status()
	if status.Stripes != int64(len(osds)) || status.Stripes < 8 || status.DiskLosses != 3 || len(status.Disks) != s.OSDs {
		s.t.Errorf("Ceph has %d stripes, and the status is %+v", len(osds), status)
	}

	// The groups of two OSDs drift onto others, which already have shards of the same stripes.
	s.Move("osd out 0 1")
	s.Until("the status shows the drift", func() bool { now := s.status(); return now.Margin == 3 && now.DiskLosses < 3 })
	s.recall()
	s.expect(0, []string{"admin", "repair"}, "0 shards rebuilt")
	if now := s.status(); now.DiskLosses != 3 || now.DueStripes != 0 {
		s.t.Errorf("after a repair the status is %+v", now)
	}
	s.recall()
	s.Move("osd in 0 1")
}

func (s cephShell) twoMovers() {
	must(s.t, os.CopyFS(s.at("elsewhere"), os.DirFS(s.at("archive"))))
	must(s.t, os.Chmod(s.at("elsewhere/keyring"), 0o600))
	names := [2][]string{}
	for i := range 400 {
		name := fmt.Sprint("src/f", i)
		treetest.Write(s.t, s.at(name), treetest.Bytes(name, 20_000))
		names[i%2] = append(names[i%2], name)
	}
	must(s.t, parallel.Try(2, 2, func(i int) error {
		return s.command(slices.Concat([]string{"--config", []string{"archive", "elsewhere"}[i], "put"}, names[i], []string{"/src"})...).Run()
	}))
	s.run(0, "verify", "/src", "--against", "src")
}

func (s cephShell) refusals() {
	s.Ceph("osd pool create copies 4 4 replicated fta-catalog --size 3 --autoscale-mode on", "osd pool create single 4 4 replicated fta-shards",
		"config set mgr mgr/balancer/active true --force")
	s.expect(exit.Usage, s.initArgs("new", "--shard-pool=copies", "--catalog-pool=single"),
		"shard pool copies is replicated", "catalog pool single is not replicated", "pg_autoscale_mode off", "balancer")
	s.Ceph("config set mgr mgr/balancer/pool_ids 2 --force")
	s.expect(exit.Usage, s.initArgs("new"), "is not empty")
	s.Ceph("config set mgr mgr/balancer/active false --force", "osd pool set single size 2")
	s.expect(exit.Usage, s.initArgs("new", "--shard-pool=absent"), `no pool "absent"`)
	s.expect(exit.Denied, s.initArgs("new", "--catalog-pool=single"), "lacks a capability")

	s.expect(exit.Denied, s.initArgs("new", "--ceph-user=stranger"), "client.stranger")
	must(s.t, exec.CommandContext(s.t.Context(), "ceph-authtool", "-C", s.at("wrong.keyring"), "--gen-key", "-n", "client.fta").Run())
	s.expect(exit.Denied, s.initArgs("new", "--ceph-keyring=wrong.keyring"), "cephx key")
	treetest.Write(s.t, s.at("empty.conf"), nil)
	s.expect(exit.Usage, s.initArgs("new", "--ceph-conf=empty.conf"), "no monitor")
	s.expect(exit.Usage, s.initArgs("new", "--ceph-conf=absent.conf"), "absent.conf")
	if _, err := os.Stat(s.at("new/keyring")); !errors.Is(err, os.ErrNotExist) {
		s.t.Errorf("a refused init left a keyring: %v", err)
	}
	s.Ceph("osd pool rm copies copies --yes-i-really-really-mean-it", "osd pool rm single single --yes-i-really-really-mean-it")

	s.run(0, s.initArgs("new", "--ceph-namespace=another")...)
	must(s.t, os.Rename(s.at("new/keyring"), s.at("archive/keyring")))
	s.expect(exit.Denied, []string{"ls"}, "wrong key")
}

func (s cephShell) rebuild() {
	treetest.Tricky(s.t, s.at("src"))
	treetest.Write(s.t, s.at("junk"), treetest.Bytes("junk", 2<<20))
	s.run(0, "put", "src", "junk", "/first")
	s.run(0, "mv", "/first/src", "/")
	s.run(0, "rm", "-r", "/first")
	s.run(0, "admin", "gc", "--empty-trash")
	s.run(0, "admin", "key", "rotate")
	s.run(0, "admin", "key", "reseal")
	var keys []jsonout.Key
	must(s.t, json.Unmarshal([]byte(s.run(0, "admin", "key", "list", "--json")), &keys))
	s.run(0, "admin", "key", "retire", keys[0].ID)

	pool := []string{"--pool", cephtest.CatalogPool, "--namespace", s.namespace}
	s.Run("rados", slices.Concat(pool, []string{"rm"}, strings.Fields(s.Run("rados", append(pool, "ls")...)))...)
	s.expect(exit.Lost, []string{"ls"}, "rebuild-catalog")
	s.expect(0, []string{"admin", "rebuild-catalog"}, "moves and removals are as of")
	s.recall()
	s.expect(0, []string{"admin", "check"}, "0 problems, 0 damaged shards")
	if names := s.run(0, "ls"); names != "src\n" {
		s.t.Errorf("the root has %q", names)
	}
	s.run(0, "rm", "-r", "/src")
	s.run(0, "admin", "gc", "--empty-trash")
	if left := s.Places(s.namespace); len(left) > 0 {
		s.t.Errorf("%d shards are left", len(left))
	}
}

// duringPut stores data as /src/name, and calls midway when half of it has been taken.
func (s cephShell) duringPut(name string, midway func()) {
	data := treetest.Bytes(name, 8<<20)
	treetest.Write(s.t, s.at("src/"+name), data)
	cmd := s.command("put", "-", "-T", "/src/"+name)
	var said bytes.Buffer
	cmd.Stderr = &said
	in, err := cmd.StdinPipe()
	must(s.t, errors.Join(err, cmd.Start()))
	_, firstErr := in.Write(data[:len(data)/2])
	midway()
	_, secondErr := in.Write(data[len(data)/2:])
	if err := errors.Join(firstErr, secondErr, in.Close(), cmd.Wait()); err != nil {
		s.t.Fatalf("put: %v\n%s", err, &said)
	}
}

// duringGet recalls /many, and calls midway while the get is held up by its own output, with most stripes still to read.
func (s cephShell) duringGet(midway func()) {
	out, err := os.MkdirTemp(s.dir, "out")
	must(s.t, err)
	cmd := s.command("get", "-v", "/many", out)
	var said bytes.Buffer
	cmd.Stderr = &said
	names, err := cmd.StdoutPipe()
	must(s.t, errors.Join(err, cmd.Start()))
	_, firstErr := names.Read([]byte{0})
	midway()
	_, restErr := io.Copy(io.Discard, names)
	if err := errors.Join(firstErr, restErr, cmd.Wait()); err != nil {
		s.t.Fatalf("get: %v\n%s", err, &said)
	}
	treetest.Same(s.t, s.at("many"), out+"/many")
}

func (s cephShell) putMany() {
	long := strings.Repeat("n", 250)
	for i := range 600 {
		treetest.Write(s.t, s.at(fmt.Sprint("many/", long, "/", long, "/", long, i)), treetest.Bytes(fmt.Sprint(i), 20_000))
	}
	s.run(0, "put", "many", "/")
}

// frozen has OSDs that Ceph keeps as up, and time limits that only hedging can beat.
func (s cephShell) frozen() {
	s.configure(`shard_timeout = "1h"`)
	s.Ceph("osd set nodown")
	defer s.Ceph("osd unset nodown")
	s.putMany()
	s.duringPut("piped", func() { s.Signal(syscall.SIGSTOP, 0, 7) })
	s.Thaw(0, 7)
	s.duringGet(func() { s.Signal(syscall.SIGSTOP, 1, 2, 8) })
	s.Thaw(1, 2, 8)
	s.run(0, "verify", "/src", "--against", "src")
	if status := s.status(); status.Defects[0] != status.Stripes || status.DiskLosses != 3 {
		s.t.Errorf("slow OSDs have cost some safety: %+v", status)
	}
}

func (s cephShell) killed() {
	s.putMany()
	s.duringPut("first", func() { s.Signal(syscall.SIGKILL, 0, 7) })
	s.duringGet(func() { s.Signal(syscall.SIGKILL, 3) })
	if status := s.status(); status.Defects[0] != status.Stripes || status.Margin != 0 {
		s.t.Errorf("with three OSDs down the status is %+v", status)
	}

	// Seven OSDs are left for eight shards, and the margin is one.
	treetest.Write(s.t, s.at("src/short"), treetest.Bytes("short", 600_000))
	s.expect(0, []string{"put", "src/short", "/src"}, "survives 2 more disk losses rather than 3")
	if status := s.status(); status.Defects[1] != 1 {
		s.t.Errorf("after a short stripe the defects are %v", status.Defects)
	}
	s.TakeDown(syscall.SIGKILL, 4)
	s.expect(exit.TryAgain, []string{"put", "src/short", "/refused"}, "4 of 10 disks")
	s.expect(exit.TryAgain, []string{"get", "/many", "partial"}, "disks that are down")

	s.Restart(0, 3, 4, 7)
	s.run(0, "verify", "/src", "--against", "src")
	if status := s.status(); status.Defects[0] != status.Stripes-1 || status.Margin != 2 {
		s.t.Errorf("with the OSDs back the status is %+v", status)
	}
}

func (s shell) repaired(args ...string) (summary jsonout.Repair) {
	s.t.Helper()
	must(s.t, json.Unmarshal([]byte(s.run(0, append([]string{"admin", "repair", "--json"}, args...)...)), &summary))
	return summary
}

type osdStart struct {
	Up    int
	Epoch int `json:"up_from"`
}

// starts returns whether each OSD is up, and since which cluster map.
func (s cephShell) starts() []osdStart {
	var dump struct{ OSDs []osdStart }
	must(s.t, json.Unmarshal([]byte(s.Ceph("osd dump")), &dump))
	return dump.OSDs
}

func (s cephShell) repair() {
	treetest.Write(s.t, s.at("src/large"), treetest.Bytes("large", 6<<20))
	s.run(0, "put", "src", "/")
	gone := s.Places(s.namespace)[0]
	s.Run("rados", "--pool", cephtest.ShardPool, "--namespace", s.namespace, "--object-locator", gone.Locator, "rm", gone.Name)
	s.expect(0, []string{"admin", "scrub"}, "1 shard is missing or corrupt")

	s.expect(exit.Usage, []string{"admin", "disk", "lost", "--yes", "9"}, "osd.9 is up")
	s.TakeDown(syscall.SIGKILL, 9)
	s.expect(exit.Usage, []string{"admin", "disk", "lost", "9"}, "gives up, for good", "nothing was changed")
	s.expect(exit.Denied, []string{"admin", "disk", "lost", "--yes", "9"}, "--ceph-user")
	s.run(0, "admin", "disk", "lost", "--yes", "--ceph-user=admin", "osd.9")
	s.Settle() // which no group of the dead OSD may block
	if before, did := s.status(), s.repaired(); before.Defects[1] == 0 || before.Disks[9].State != "lost" || did.BytesRead+did.BytesWritten != 0 {
		s.t.Errorf("below the threshold, with the status %+v, a repair did %+v", before, did)
	}
	s.run(0, "get", "/src", "healed")
	if now := s.status(); now.Defects[0] != now.Stripes || now.DiskLosses != 3 {
		s.t.Errorf("after a get the status is %+v", now)
	}

	s.TakeDown(syscall.SIGKILL, 6, 7, 8)
	starts := s.starts()
	s.run(0, "admin", "disk", "lost", "--yes", "--ceph-user=admin", "6", "7", "8")
	if now := s.starts(); !slices.Equal(now, starts) || now[0].Epoch == 0 {
		s.t.Errorf("with no shard to spare, a sound OSD was marked down: from %v to %v", starts, now)
	}
	if before, did, after := s.status(), s.repaired(), s.status(); before.Defects[3] == 0 || did.Repaired < before.Defects[3] || after.Defects[3] != 0 {
		s.t.Errorf("at the threshold a repair did %+v, and took the defects from %v to %v", did, before.Defects, after.Defects)
	}
	s.repaired("--all")
	s.run(0, "admin", "disk", "drain", "0")
	s.expect(0, []string{"admin", "scrub", "--deep"}, "0 shards are missing")
	if now := s.status(); now.Defects[0] != now.Stripes || now.Disks[0].Shards != 0 {
		s.t.Errorf("in the end the status is %+v", now)
	}
	s.recall()
}

// rot has an OSD fail its own checksum, which Ceph answers by blocking.
func (s cephShell) rot() {
	treetest.Write(s.t, s.at("src"), treetest.Bytes("rot", 640_000))
	s.run(0, "put", "src", "/")
	s.configure(`shard_timeout = "8s"`) // which is waited out for the rotten shard
	places := s.Places(s.namespace)
	s.Rot(s.namespace, places[slices.IndexFunc(places, func(p cephtest.Place) bool { return strings.Contains(p.Name, ".000.") })])
	s.expect(0, []string{"admin", "scrub"}, "1 shard is missing or corrupt")
	if before, did := s.status(), s.repaired("--all"); before.Defects[1] != 1 || did.RebuiltShards != 1 {
		s.t.Errorf("with the defects %v, a repair did %+v", before.Defects, did)
	}
	s.expect(0, []string{"admin", "scrub", "--deep"}, "0 shards are missing or corrupt\n")
}

func (s cephShell) full() {
	treetest.Write(s.t, s.at("src/f"), treetest.Bytes("f", 1<<20))
	s.run(0, "put", "src", "/")
	s.Ceph("osd set-nearfull-ratio 0.00001", "osd set-backfillfull-ratio 0.00001", "osd set-full-ratio 0.00001")
	s.Until("the pools are full", func() bool { return strings.Count(s.Ceph("osd pool ls detail"), ",full") == 2 })
	s.expect(exit.Failed, []string{"put", "src", "/again"}, "is full")
	s.recall()
}
