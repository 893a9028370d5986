//go:build maintenance

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
	"nlda/rados"
)

// `make test-maintenance` runs these, on each release of Ceph.
func TestMaintenance(t *testing.T) {
	var parts sync.WaitGroup
	for name, part := range map[string]func(*testing.T){
		"Runbook": throughMaintenance, "SharedPool": sharedPool,
		"Daemons": onOneCluster([]cephCase{{"CutOff", cephShell.cutOff}, {"SilentGroups", cephShell.silentGroups}}),
	} {
		parts.Go(func() { t.Run(name, part) })
	}
	parts.Wait()
}

// throughMaintenance follows the runbook on three hosts. A stripe has 3, 3 and 2 shards on them, so a host that is down takes most stripes to
// the threshold.
func throughMaintenance(t *testing.T) {
	s := cephShell{newSite(t), cephtest.For(t, rados.Open, 18, "--bluestore", "--cephx"), "site"}
	s.run(0, s.initArgs("archive", "--data-shards=4", "--parity-shards=4", "--shard-size=16K")...)
	s.file("src/large", 8<<20)
	s.run(0, "put", "src", "/")
	stopUsers := s.keepBusy(50_000, time.Second/2)
	for host := range 3 {
		s.reboot(host)
	}
	s.addHost()
	if rounds := stopUsers(); rounds < 5 {
		t.Errorf("the users had only %d rounds", rounds)
	}
	s.run(0, "verify", "/src", "--against", "src")
	s.expect(0, []string{"admin", "scrub", "--deep"}, "0 shards are missing")
	s.expect(0, []string{"admin", "check"}, "0 problems")
}

// repeat calls do again and again in the background, until the function that it returns is called. That returns the number of calls.
func (s shell) repeat(pause time.Duration, do func(round int)) (stop func() int) {
	ctx, cancel := context.WithCancel(s.t.Context())
	var running sync.WaitGroup
	round := 0
	running.Go(func() {
		for ; pace.Sleep(ctx, pause) == nil; round++ {
			do(round)
		}
	})
	s.t.Cleanup(running.Wait)
	return func() int {
		cancel()
		running.Wait()
		return round
	}
}

// output is run for another goroutine than the test's. It reports false if the command has failed.
func (s shell) output(stdin []byte, args ...string) ([]byte, bool) {
	cmd := s.command(args...)
	var said bytes.Buffer
	cmd.Stdin, cmd.Stderr = bytes.NewReader(stdin), &said
	out, err := cmd.Output()
	if err != nil && s.t.Context().Err() == nil {
		s.t.Errorf("fta %q: %v\n%s", args, err, &said)
	}
	return out, err == nil
}

// keepBusy keeps storing files, and reading both new and old ones back.
func (s shell) keepBusy(size int, pause time.Duration) (stop func() int) {
	return s.repeat(pause, func(round int) {
		nameOf := func(round int) string { return fmt.Sprint("/busy", round) }
		if _, stored := s.output(treetest.Bytes(nameOf(round), size), "put", "-", "-T", nameOf(round)); !stored {
			return
		}
		for _, name := range []string{nameOf(round), nameOf(round / 2)} {
			if got, read := s.output(nil, "cat", name); read && !bytes.Equal(got, treetest.Bytes(name, size)) {
				s.t.Errorf("%s has come back with other bytes", name)
			}
		}
	})
}

func (s cephShell) reboot(number int) {
	host, next := fmt.Sprint("--host=host", number), fmt.Sprint("--host=host", (number+1)%3)
	osds := []int{6 * number, 6*number + 1, 6*number + 2, 6*number + 3, 6*number + 4, 6*number + 5}
	s.expect(0, []string{"admin", "disk", "outage", host, "--for=1h"}, "keeps a margin of 1,")
	s.expect(exit.Failed, []string{"admin", "disk", "ok-to-stop", next}, "could not be read")
	s.TakeDown(syscall.SIGKILL, osds...)
	s.expect(exit.TryAgain, []string{"admin", "disk", "outage", host, "--end"}, "6 disks are not back")
	if status, did := s.status(), s.repaired(); status.Margin != 1 || did.BytesRead != 0 {
		s.t.Errorf("in a planned outage, with a margin of %d, a repair did %+v", status.Margin, did)
	}
	s.Boot(osds...)
	s.eventually("the outage ended", func() bool {
		s.run(0, "admin", "repeer", "--ceph-user=admin")
		return s.command("admin", "disk", "outage", host, "--end").Run() == nil
	})
	// What was stored meanwhile is on two hosts.
	s.eventually("the next host could be stopped", func() bool {
		s.repaired()
		return s.command("admin", "disk", "ok-to-stop", next).Run() == nil
	})
}

// watchProtection fails the test if a stripe survives fewer disk losses than least, until the function that it returns is called. That
// says what it has seen.
func (s shell) watchProtection(least int) (stop func() string) {
	seen := map[[2]int]int{}
	stopRepeating := s.repeat(time.Second/2, func(int) {
		var status jsonout.Status
		if out, ok := s.output(nil, "status", "--json"); ok && (json.Unmarshal(out, &status) != nil || status.DiskLosses < least) {
			s.t.Errorf("the protection has fallen below %d: %.2000s", least, out)
		}
		seen[[2]int{status.DiskLosses, status.HostLosses}]++
	})
	return func() string {
		stopRepeating()
		return fmt.Sprint("samples by the disk and host losses survived: ", seen)
	}
}

// onOSDs asks Ceph how many shards each OSD has, and fails the test if one has two of a stripe.
func (s cephShell) onOSDs() map[int]int {
	shards, seen := map[int]int{}, map[string]string{}
	for _, place := range s.Places(s.namespace) {
		parts := strings.Split(place.Name, ".")
		at := fmt.Sprint(parts[0], " on OSD ", place.OSD)
		if index, has := seen[at]; has && index != parts[1] { // a write that was given up may have left another copy
			s.t.Errorf("Ceph has two shards of stripe %s", at)
		}
		seen[at] = parts[1]
		shards[place.OSD]++
	}
	return shards
}

func (s cephShell) expand(args ...string) (summary jsonout.Expansion) {
	s.t.Helper()
	out, _ := s.output(nil, append([]string{"admin", "expand", "--ceph-user=admin", "--json"}, args...)...)
	must(s.t, json.Unmarshal(out, &summary))
	return summary
}

// stopExpansion leaves groups reserved for so many OSDs.
func (s cephShell) stopExpansion(osds int) {
	slow := s.command("admin", "expand", "--ceph-user=admin", "--bwlimit=1K")
	must(s.t, slow.Start())
	s.eventually("groups were reserved", func() bool { return strings.Count(s.Ceph("osd pool application get fta-shards"), "for.osd.") == osds })
	must(s.t, slow.Process.Signal(syscall.SIGTERM))
	if code := codeOf(slow.Wait()); code != exit.TryAgain {
		s.t.Errorf("a stopped expansion has the exit code %d", code)
	}
}

func (s cephShell) addHost() {
	defer s.watchProtection(s.status().DiskLosses - 1)()
	s.expect(exit.Denied, []string{"admin", "expand", "--prepare"}, "--ceph-user")
	s.expand("--prepare")
	s.expect(0, []string{"doctor"}, "an expansion is left half way")
	added := s.Add(6)
	s.expect(0, []string{"doctor"}, "6 OSDs have no placement group")

	s.stopExpansion(6)
	s.expect(0, []string{"doctor"}, "left half way")

	var other sync.WaitGroup
	var second jsonout.Expansion
	other.Go(func() { second = s.expand() })
	first := s.expand()
	other.Wait()
	if moved := first.MovedBytes + second.MovedBytes; first.MovedBytes == 0 || second.MovedBytes == 0 || moved > 3*first.LeastBytes {
		s.t.Errorf("two runs at once did %+v and %+v", first, second)
	}
	status := s.status()
	for _, d := range status.Disks[s.OSDs:] {
		if share := status.StoredBytes / int64(len(status.Disks)); d.Bytes < share/2 || d.Bytes > 2*share {
			s.t.Errorf("%s has %d bytes, and its share is %d", d.ID, d.Bytes, share)
		}
	}
	if out := s.run(0, "doctor"); len(added) != 6 || status.DiskLosses != 4 || strings.Contains(out, "half way") || strings.Contains(out, "noout") {
		s.t.Errorf("with the OSDs %v added, the status is %+v, and the doctor says\n%s", added, status, out)
	}
}

// silentGroups moves groups while they are in use, until Ceph leaves one laggy. A daemon without rights can only report that.
func (s cephShell) silentGroups() {
	s.file("src/large", 2<<20)
	s.run(0, "put", "src", "/")
	s.configure("[serve]\nlease = \"2s\"\n")
	d := s.serveMetrics("n1")
	provoke := func() (silent []jsonout.SilentGroup) {
		for try := 0; len(silent) == 0; try++ {
			if try == 10 {
				s.t.Fatal("no group has fallen silent")
			}
			s.Ceph([]string{"osd out 0 1", "osd in 0 1"}[try%2])
			s.Until("no group is being moved", func() bool { return s.status().Margin >= 0 && !s.Moving() })
			silent = slices.DeleteFunc(s.status().SilentGroups, func(g jsonout.SilentGroup) bool { return !s.IsLaggy(g.Disk, g.Group) })
		}
		return silent
	}
	g := provoke()[0]
	s.expect(0, []string{"status", "-v"}, g.Group+" on "+g.Disk)
	s.expect(0, []string{"doctor"}, "silent, on OSDs that are up", "fta admin repeer")
	s.eventually("the daemon named the group", func() bool {
		return regexp.MustCompile(fmt.Sprintf(`fta_archive_silent_group_info\{.*disk=%q,group=%q\} 1`, g.Disk, g.Group)).MatchString(d.get("/metrics")) &&
			strings.Contains(d.said(), "may not free them")
	})
	started := s.startsOfOSDs()
	s.expect(exit.Denied, []string{"admin", "repeer"}, "--ceph-user")
	s.expect(0, []string{"admin", "repeer", "--ceph-user=admin"}, "freed "+g.Group+" on "+g.Disk)
	if s.IsLaggy(g.Disk, g.Group) || !slices.Equal(s.startsOfOSDs(), started) {
		s.t.Errorf("%s is still laggy, or an OSD was marked down", g.Group)
	}

	s.Ceph("osd in 0 1")
	provoke()
	d.drain()
	const osdCaps = ` osd "allow rw pool=fta-shards, allow rw pool=fta-catalog"`
	s.Ceph(`auth caps client.fta mon 'allow r, allow command "osd pg-temp"'` + osdCaps)
	d = s.serveMetrics("n2")
	s.eventually("the daemon freed the groups", func() bool {
		now := s.status()
		return strings.Contains(d.said(), "groups were freed") && len(now.SilentGroups) == 0 && now.Margin == 3
	})
	d.drain()
	s.Move(`auth caps client.fta mon "allow r"`+osdCaps, "osd in 0 1")
	s.recall()
}

func (s cephShell) startsOfOSDs() []string {
	return regexp.MustCompile(`"up_from":\d+`).FindAllString(s.Ceph("osd dump"), -1)
}

// cutOff has a daemon that is put on the blocklist in the middle of a put, and that cannot reconnect while its Ceph config is away.
func (s cephShell) cutOff() {
	s.file("src/large", 4<<20)
	s.set("timeout", "5s")
	must(s.t, os.CopyFS(s.at("other"), os.DirFS(s.at("archive"))))
	s.sh("chmod 600 other/keyring; cp " + s.Conf + " own.conf; sed -i 's|" + s.Conf + "|" + s.at("own.conf") + "|' other/fta.toml")
	first := s.with("FTA_CONFIG=other").serve("n1", "--bwlimit=100K")
	addresses := s.Clients("client.fta")
	second := s.serve("n2")
	viaFirst, viaBoth := s.with("FTA_SERVER="+first.unix), s.with("FTA_SERVER="+first.unix+","+second.unix)

	put := viaBoth.command("put", "src", "/")
	var said bytes.Buffer
	put.Stderr = &said
	must(s.t, put.Start())
	s.eventually("the put had begun", func() bool { return s.status().Stripes > 0 })
	s.sh("mv own.conf away.conf")
	for _, address := range addresses {
		s.Ceph("osd blocklist add " + address)
	}
	if err := put.Wait(); err != nil || !strings.Contains(said.String(), "going on with the next daemon") {
		s.t.Errorf("the put: %v\n%s", err, &said)
	}
	viaFirst.expect(exit.TryAgain, []string{"ls"}, "blocklist")
	viaBoth.run(0, "mv", "-T", "/src", "/moved")
	s.sh("mv away.conf own.conf")
	s.eventually("the daemon reconnected", func() bool { return viaFirst.command("mv", "-T", "/moved", "/src").Run() == nil })

	s.WithoutMonitor(func() {
		s.eventually("the daemon missed the monitors", func() bool {
			out, err := viaFirst.command("ls").CombinedOutput()
			return codeOf(err) == exit.TryAgain && strings.Contains(string(out), "have not answered")
		})
	})
	s.eventually("the daemon found the monitors", func() bool { return viaFirst.command("ls").Run() == nil })
	s.recall()
}

// sharedPool grows a pool that has two archives, each of which must empty the groups, and then splits its groups.
func sharedPool(t *testing.T) {
	cluster := cephtest.For(t, rados.Open, 5)
	// With few groups, each step of the split is quick.
	cluster.Move("osd pool rm fta-shards fta-shards --yes-i-really-really-mean-it", "osd pool create fta-shards 16 16 replicated fta-shards")
	var archives [2]cephShell
	for i := range archives {
		s := cephShell{shell{t: t, dir: treetest.QuickDir(t), binary: "fta"}, cluster, strconv.Itoa(i)}
		s.run(0, s.initArgs("archive", "--ceph-user=admin", "--data-shards=2", "--parity-shards=1", "--shard-size=16K")...)
		s.set("timeout", "10s")
		s.file("src/large", 2<<20)
		s.run(0, "put", "src", "/")
		archives[i] = s
	}
	s := archives[0]
	s.expand("--prepare")
	both, added := new(sync.WaitGroup), s.Add(2)

	// One of the new OSDs dies while groups are reserved for it, and is given up.
	s.stopExpansion(2)
	s.TakeDown(syscall.SIGKILL, added[1])
	s.Ceph(fmt.Sprint("osd out ", added[1]))
	s.expect(exit.TryAgain, []string{"admin", "expand"}, `namespace "1" shares the pool`)
	for _, s := range archives {
		both.Go(func() { s.expand() })
	}
	both.Wait()
	before := s.onOSDs()
	if before[added[0]] == 0 || archives[1].onOSDs()[added[0]] == 0 {
		t.Errorf("the new OSD lacks shards of an archive: %v", before)
	}

	s.expect(exit.Usage, []string{"admin", "expand", "--pg-num=8"}, "has 16 placement groups")
	s.TakeDown(syscall.SIGSTOP, 0)
	s.expect(exit.TryAgain, []string{"admin", "expand", "--pg-num=32"}, "bring osd.0 back")
	s.Thaw(0)
	// A split is killed once it has made a step known that has a pin.
	killed := s.command("admin", "expand", "--pg-num=32")
	must(t, killed.Start())
	for pinned := regexp.MustCompile(`"splitting":"[0-9,]*"`); !pinned.MatchString(s.Ceph("osd pool application get fta-shards")); {
		if strings.Contains(s.Ceph("osd pool get fta-shards pg_num"), `"pg_num":32`) {
			break // the groups that are pinned have been split already
		}
		time.Sleep(50 * time.Millisecond)
	}
	must(t, killed.Process.Kill())
	_ = killed.Wait()
	both.Go(func() { archives[1].expand("--pg-num=32") })
	s.expand("--pg-num=32")
	both.Wait()
	if pool := s.Ceph("osd pool get fta-shards all"); !strings.Contains(pool, `"pg_num":32,"pgp_num":16`) || !strings.Contains(pool, `"nopgchange":true`) {
		t.Errorf("the pool is %s", pool)
	}
	// With so few groups an old OSD may have had none, and may get some now.
	after := s.onOSDs()
	emptied := slices.ContainsFunc(slices.Collect(maps.Keys(before)), func(osd int) bool { return after[osd] == 0 })
	if emptied || after[added[0]] < before[added[0]] || after[added[1]] > 0 {
		t.Errorf("the split has taken the OSDs' shards from %v to %v", before, after)
	}
	for _, s := range archives {
		s.recall()
	}
}
