package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const randomReads = 2000

// mounter is a program that shows a stored copy of src on the directory mnt.
type mounter struct {
	name string
	// command is followed by flags, and then by the directory.
	command, flags []string
	// src is the copy's path.
	src string
}

// whileMounted runs do on a new mount, so that nothing is in the kernel's cache. It returns the peak memory of the mount's process.
func (w workspace) whileMounted(m mounter, do func(src string)) (peakMiB int64) {
	check(os.MkdirAll(w.path("mnt"), 0o755))
	cmd := w.command(slices.Concat(m.command, m.flags, []string{"mnt"})...)
	if m.command[0] != *binary {
		cmd.Stderr = nil // restic complains that it has been unmounted
	}
	check(cmd.Start())
	func() {
		defer func() { check(errors.Join(syscall.Unmount(w.path("mnt"), syscall.MNT_DETACH), cmd.Wait())) }()
		for began := time.Now(); ; time.Sleep(20 * time.Millisecond) {
			if _, err := os.Stat(w.path(m.src)); err == nil {
				break
			} else if time.Since(began) > time.Minute {
				check(errors.Join(fmt.Errorf("%s has not mounted: %w", m.name, err), cmd.Process.Kill()))
			}
		}
		do(w.path(m.src))
	}()
	return peakOf(cmd)
}

func peakOf(cmd *exec.Cmd) (mib int64) {
	if usage, ok := cmd.ProcessState.SysUsage().(*syscall.Rusage); ok {
		return usage.Maxrss >> 10
	}
	return 0
}

// withMounters stores src with fta and with restic, and calls do with a direct mount, one through a daemon, and restic's.
func (w workspace) withMounters(do func(direct, served, restic mounter)) (err error) {
	defer catch(&err)
	check(w.initServed())
	w.must(false, fta("put", "src", "/")...)
	restic := func(args ...string) []string {
		return append([]string{"restic", "-q", "--repo", "restic", "--cache-dir", "restic-cache"}, args...)
	}
	w.must(false, restic("init")...)
	w.must(false, restic("backup", "src")...)
	server, stop, err := w.daemons(1)
	check(err)
	defer func() { _, stopErr := stop(); check(stopErr) }()
	do(mounter{"fta mount", fta("mount"), nil, "mnt/src"}, mounter{"by a daemon", fta("mount"), []string{"--server", server}, "mnt/src"},
		mounter{"restic mount", restic("mount"), nil, "mnt/snapshots/latest/src"})
	return nil
}

// compareMounts times one task on each mount in turn, and prints the ratios. It returns the times of the first two.
func (w workspace) compareMounts(task string, measure func(src string) float64, direct, served, restic mounter) (directly, byDaemon float64) {
	all, seconds := []mounter{direct, served, restic}, make([][]float64, 3)
	for range *rounds {
		for i, m := range all {
			w.whileMounted(m, func(src string) { seconds[i] = append(seconds[i], measure(src)) })
		}
	}
	directly, byDaemon, theirs := median(seconds[0]), median(seconds[1]), median(seconds[2])
	fmt.Printf("  %s: %.1f times as fast as restic mount, and %.1f through a daemon\n", task, theirs/directly, theirs/byDaemon)
	for i, m := range all {
		fmt.Printf("    %-12s %5.2f s, of %.2f\n", m.name, median(seconds[i]), seconds[i])
	}
	recordRatio("mount: "+task+", beside restic", theirs/directly)
	return directly, byDaemon
}

func (w workspace) mountLarge(name string) error {
	return w.withMounters(func(direct, served, restic mounter) {
		fmt.Printf("%s, mounted:\n", name)
		for _, m := range []mounter{direct, served} {
			w.whileMounted(m, func(src string) { w.must(false, "cmp", "src/large", src+"/large") })
		}
		toNowhere := func(args ...string) float64 {
			return w.must(true, append([]string{"sh", "-c", `exec "$@" >/dev/null`, "sh"}, args...)...).seconds
		}
		directly, byDaemon := w.compareMounts("a large file", func(src string) float64 { return toNowhere("cat", src+"/large") }, direct, served, restic)
		for into, pipe := range map[string]string{"/dev/null": "", "a pipe": " | cat"} {
			var cat [2][]float64
			for range *rounds {
				for i, m := range []mounter{direct, served} {
					line := append([]string{"bash", "-o", "pipefail", "-c", `"$@" /src/large` + pipe, "bash"}, fta("cat")...)
					cat[i] = append(cat[i], toNowhere(append(line, m.flags...)...))
				}
			}
			fmt.Printf("    that is %.2f of the speed of fta cat into %s, and %.2f with both through a daemon: cat takes %.2f and %.2f s\n",
				median(cat[0])/directly, into, median(cat[1])/byDaemon, cat[0], cat[1])
		}
		w.compareMounts(fmt.Sprint(randomReads, " random 4 KiB reads"), w.readAtRandom, direct, served, restic)
	})
}

// readAtRandom reads the same places of the large file each time, one after the other.
func (w workspace) readAtRandom(src string) (seconds float64) {
	// restic answers EIO to a read that a signal has interrupted, and Go's scheduler sends such signals.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before unix.Sigset_t
	check(unix.PthreadSigmask(unix.SIG_BLOCK, &unix.Sigset_t{Val: [16]uint64{1 << (unix.SIGURG - 1)}}, &before))
	defer func() { check(unix.PthreadSigmask(unix.SIG_SETMASK, &before, nil)) }()
	original, err := os.Open(w.path("src/large"))
	check(err)
	defer original.Close()
	copied, err := os.Open(src + "/large")
	check(err)
	defer copied.Close()
	info, err := original.Stat()
	check(err)
	random, want, got := rand.New(rand.NewPCG(1, 1)), make([]byte, 4096), make([]byte, 4096)
	for range randomReads {
		offset, began := random.Int64N(info.Size()/4096)*4096, time.Now()
		_, err := copied.ReadAt(got, offset)
		seconds += time.Since(began).Seconds()
		_, originalErr := original.ReadAt(want, offset)
		check(errors.Join(err, originalErr))
		if !bytes.Equal(got, want) {
			check(fmt.Errorf("%s differs at %d", src, offset))
		}
	}
	return seconds
}

// timeListing returns the time of a command that must print so many lines.
func (w workspace) timeListing(lines int, args ...string) float64 {
	c := w.must(true, args...)
	if got := strings.Count(string(c.output), "\n"); got != lines {
		check(fmt.Errorf("%v has printed %d lines, and not %d", args, got, lines))
	}
	return c.seconds
}

func (w workspace) mountSmall(name string) error {
	return w.withMounters(func(direct, served, restic mounter) {
		fmt.Printf("%s, mounted:\n", name)
		files := strings.Count(string(w.must(false, "find", "src").output), "\n")
		w.compareMounts("find", func(src string) float64 { return w.timeListing(files, "find", src) }, direct, served, restic)
		w.compareMounts("find -ls", func(src string) float64 { return w.timeListing(files, "find", src, "-ls") }, direct, served, restic)
	})
}

// mountMemory lists the stored copy of a flat src through a mount, with and without a stat of each name.
func (w workspace) mountMemory() (err error) {
	defer catch(&err)
	names := strings.Count(string(w.must(false, "ls", "-U", "src").output), "\n")
	for flags, lines := range map[string]int{"-U": names, "-Ul": names + 1} {
		var seconds float64
		peak := w.whileMounted(mounter{"fta mount", fta("mount"), nil, "mnt/src"}, func(src string) { seconds = w.timeListing(lines, "ls", flags, src) })
		fmt.Printf("  %-10s peak %3d MiB   %.1f s, in a mount\n", "ls "+flags, peak, seconds)
	}
	return nil
}
