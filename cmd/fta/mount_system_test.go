package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"nlda/internal/cli/exit"
)

func TestMountRefusesMistakes(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	s.sh("mkdir mnt; touch file; $fta put -q file /")
	for _, c := range []struct {
		code         int
		args, saying string
	}{
		{exit.Usage, "", "needs a directory"},
		{exit.Usage, "/campaign mnt", "--path"},
		{exit.Usage, "none", "no such file"},
		{exit.Usage, "file", "not a directory"},
		{exit.Usage, "archive", "is not empty"},
		{exit.Usage, "--path= mnt", "--path needs a path"},
		{exit.Usage, "--path=/file mnt", "not a directory"},
		{exit.Failed, "--path=/none mnt", "no such directory in the archive"},
		{exit.Usage, "--metrics-listen=9770 mnt", "HOST:PORT"},
		{exit.TryAgain, "--server=unix:" + s.at("none.sock") + " mnt", "none.sock"},
	} {
		s.expect(c.code, strings.Fields("mount "+c.args), c.saying)
		s.expect(c.code, strings.Fields("mount --background --log=log "+c.args), c.saying)
	}
	if isMounted(s.at("mnt")) {
		t.Error("something is mounted")
	}
}

func TestMountEndsAtASignalAndClearsAwayAKilledOne(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	s.sh("echo data >file; $fta put -q file /")
	killed := s.mount("mnt")
	s.expect(exit.Usage, []string{"mount", "mnt"}, "already mounted")
	killed.signal(syscall.SIGKILL)
	_ = killed.Wait() // which reports the signal

	m := s.mount("mnt")
	busy, err := os.Open(m.dir + "/file")
	must(t, err)
	defer busy.Close()
	s.sh("umount -l mnt")
	next := s.mount("mnt")
	m.drain()
	s.sh("cmp file mnt/file")
	held, err := os.Open(next.dir + "/file")
	must(t, err)
	defer held.Close()
	next.drain()
	if isMounted(m.dir) {
		t.Error("it is still mounted")
	}
}

func TestMountFromFstab(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	s.needs("/sbin/mount.fuse")
	d := s.serve("daemon")
	s.sh("mkdir mnt src; echo data >src/file; $fta put -q src /")
	t.Cleanup(func() { _ = syscall.Unmount(s.at("mnt"), syscall.MNT_DETACH) }) // in case the test fails
	// mount looks for the program only in the system's directories, so the test has a namespace in which it is installed.
	got := s.sh(fmt.Sprintf(`echo "fta:/src $PWD/mnt fuse.fta allow_other,_netdev,server=%s,log=$PWD/mount.log 0 0" >fstab
		unshare -m bash -ec 'mount --bind ${fta%%/*} /usr/local/bin; trap "umount mnt" EXIT
			mount -a -T fstab; mount -a -T fstab; setpriv --reuid=1 cat mnt/file; grep -c " $PWD/mnt " /proc/self/mounts'`, d.unix))
	if got != "data\n1" {
		t.Errorf("it printed %q", got)
	}
	s.eventually("the mount ended", func() bool { return strings.Contains(readText(t, s.at("mount.log")), `"msg":"unmounted"`) })
}

func TestMountAsTheSystemdUnitRunsIt(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	if unit := readText(t, deploy+"systemd/fta-mount@.service"); !strings.Contains(unit, "\nExecStart=/usr/bin/fta mount --allow-other $FLAGS %f\n") {
		t.Fatal("this test does not run the unit's command")
	}
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: s.at("notify")})
	must(t, err)
	defer systemd.Close()
	m := s.with("NOTIFY_SOCKET="+s.at("notify")).mount("mnt", "--allow-other")
	said := make([]byte, 100)
	deadlineErr := systemd.SetDeadline(time.Now().Add(patience))
	n, err := systemd.Read(said)
	if err = errors.Join(err, deadlineErr); err != nil || string(said[:n]) != "READY=1" {
		t.Errorf("systemd was told %q: %v", said[:n], err)
	}
	m.drain()
}

func TestMountByAUserWithoutKeys(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	s.needs("fusermount3")
	s.sh("echo secret >secret; chmod 600 secret; $fta put -q secret /")
	b := s.as("bob", bob, s.serve("daemon").unix)
	b.sh("mkdir mnt; echo data >file; $fta put -q file /bob")
	// Hosts differ in who may use /dev/fuse, so the test has a namespace in which everyone may.
	got := s.with(b.env...).sh(fmt.Sprintf(`cd bob; mkdir dev; unshare -m bash -ec '
		mount -t tmpfs -o dev tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
		setpriv --reuid=%d --regid=%d --clear-groups bash -ec "
			$fta mount --log log mnt & trap \"kill \$!\" ERR
			until grep -qs mounted log; do kill -0 \$!; sleep 0.05; done
			cat mnt/bob/file; cat mnt/secret 2>/dev/null || echo refused
			kill \$!; wait \$!; ls mnt"'`, bob.Uid, bob.Gid))
	if got != "data\nrefused" {
		t.Errorf("it printed %q", got)
	}
}
