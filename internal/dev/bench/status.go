package main

import (
	"encoding/json"
	"fmt"
	"os"

	"nlda/internal/cli/jsonout"
)

// largeStatus times the binary on a catalog with many stripe records and a large site's disks: first in format 1, and then after
// an upgrade. It fails if status or ok-to-stop then takes more than a second.
func (w workspace) largeStatus(name string) (err error) {
	const hosts, disksInHost = 120, 60
	defer catch(&err)
	w.must(false, fta("init", "store", "--format=1", fmt.Sprint("--disks=", disksInHost))...)
	for host := 1; host < hosts; host++ {
		w.must(false, fta("admin", "disk", "add", fmt.Sprint("--disks=", disksInHost), fmt.Sprint("--host=host", host))...)
	}
	check(w.fabricate(*records))
	fmt.Printf("%s of %d stripes in RS(120,24), on %d disks in %d hosts:\n", name, *records, hosts*disksInHost, hosts)
	fmt.Printf("  %-34s %9s %11s\n", "", "seconds", "processor")
	show := func(label string, times int, args ...string) cost {
		var runs []cost
		for range times {
			runs = append(runs, w.must(false, fta(args...)...))
		}
		c := medianCost(runs)
		fmt.Printf("  %-34s %9.2f %11.2f\n", label, c.seconds, c.cpu)
		return c
	}
	expect := func(lagging, defects bool) {
		var s jsonout.Status
		check(json.Unmarshal(w.must(false, fta("status", "--json")...).output, &s))
		if s.Stripes < int64(*records) || len(s.Disks) != hosts*disksInHost || s.Lagging != lagging || (s.Defects[1] > 0) != defects {
			check(fmt.Errorf("status is wrong: %d stripes, %d disks, lagging %t, defects %v", s.Stripes, len(s.Disks), s.Lagging, s.Defects))
		}
	}
	peer := show("format 1: status", 1, "status")
	show("format 1: put of a small file", *rounds, "put", "--force", "src", "/")
	show("upgrade", 1, "admin", "upgrade", "--yes")
	status := show("status", *rounds, "status")
	expect(false, false)
	show("put of a small file", *rounds, "put", "--force", "src", "/")
	show("repair with nothing due", *rounds, "admin", "repair")
	stop := show("ok-to-stop of a host", *rounds, "admin", "disk", "ok-to-stop", "--host=host1")
	check(os.Rename(w.path("store/disks/001"), w.path("away")))
	stopWithOneDown := show("the same, with a disk gone down", *rounds, "admin", "disk", "ok-to-stop", "--host=host1")
	show("disk lost", 1, "admin", "disk", "lost", "1")
	lagging := show("status, which says that it lags", *rounds, "status")
	expect(true, false)
	show("status --fresh", 1, "status", "--fresh")
	expect(false, true)
	fmt.Printf("  in format 1, status takes %.0f times the processor time\n", peer.cpu/status.cpu)
	if slower := max(status.seconds, lagging.seconds, stop.seconds, stopWithOneDown.seconds); slower > 1 {
		return fmt.Errorf("%w: status or ok-to-stop took %.2f s, which is more than a second", errMiss, slower)
	}
	return nil
}
