package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
)

// withStoreOnDisk runs body while store is a link to a directory on the real disk.
func (w workspace) withStoreOnDisk(body func(dir string)) (err error) {
	dir, err := os.MkdirTemp(*disk, "fta-bench-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir), os.Remove(w.path("store"))) }()
	defer catch(&err)
	check(os.Symlink(dir, w.path("store")))
	body(dir)
	return nil
}

// onDisk compares a put from tmpfs onto a real disk with dd, which writes as many bytes as the shards have, and syncs them.
func (w workspace) onDisk(name string) error {
	var ours, dd, ratios []float64
	for range *rounds {
		err := w.withStoreOnDisk(func(dir string) {
			w.must(false, fta("init", dir)...)
			w.must(false, "sync")
			ours = append(ours, w.must(true, fta("put", "src", "/")...).seconds)
			w.must(false, fta("verify", "/src", "--against", "src")...)
			w.must(false, "sh", "-c", "rm -r store/* && sync")
			const script = `dd if=src/large of=store/data bs=1M status=none && dd if=src/large of=store/parity bs=1M count=413 status=none && sync store/*`
			dd = append(dd, w.must(true, "sh", "-c", script).seconds)
		})
		if err != nil {
			return err
		}
		ratios = append(ratios, dd[len(dd)-1]/ours[len(ours)-1])
	}
	fmt.Printf("%s onto %s: %.2f times as fast as dd with a sync, of %.2f\n  fta %.2f s, of %.2f\n  dd  %.2f s, of %.2f\n",
		name, *disk, median(ratios), ratios, median(ours), ours, median(dd), dd)
	recordRatio("put "+name+" onto a disk, beside dd", median(ratios))
	return nil
}

// diskCall matches a line of strace's for a call on a file or directory of a disk, other than its label or its notes.
var diskCall = regexp.MustCompile(`^\d+ +(\w+)\(.*/disks/\d+(/[0-9a-f]{2}[/>"]|>)`)

// diskCalls counts the system calls on the disks that may each cost a hard disk a seek.
func (w workspace) diskCalls(name string) error {
	return w.withStoreOnDisk(func(dir string) {
		w.must(false, fta("init", dir)...)
		fmt.Printf("%s on %s, in calls on shards and their directories:\n", name, *disk)
		for _, step := range []struct {
			name string
			args []string
		}{
			{"put", fta("put", "src", "/")}, {"get", fta("get", "/src", "out")}, {"scrub", fta("admin", "scrub")}, {"put again", fta("put", "src", "/")},
		} {
			w.must(false, append([]string{"strace", "-f", "-y", "-o", "calls", "-e", "trace=openat,pread64,read,write,fsync"}, step.args...)...)
			trace, err := os.ReadFile(w.path("calls"))
			check(err)
			calls := map[string]int{}
			for line := range strings.Lines(string(trace)) {
				if found := diskCall.FindStringSubmatch(line); found != nil {
					calls[found[1]]++
				}
			}
			fmt.Printf("  %-10s %5d opens, %5d reads, %5d writes, %5d syncs\n", step.name, calls["openat"], calls["pread64"]+calls["read"], calls["write"], calls["fsync"])
		}
		w.must(false, "diff", "-r", "src", "out/src")
	})
}
