package main

import (
	"fmt"
	"os"

	"nlda/internal/dev/cephtest"
)

// formatTasks are everyday commands, as shell scripts in which $0 is the binary. Each builds on those before it. The directories
// lie four deep, since a change is carried up to the root.
var formatTasks = []struct{ name, script string }{
	{"put 10,000 small files in 1,000 directories", `"$0" -q put src/many /a/b/c`},
	{"put a 256 MiB file", `"$0" -q put src/one/large /a/b/c`},
	{"20 puts of a small file", `for f in src/few/*; do "$0" -q put $f /a/b/c/from/; done`},
	{"20 of mv to another directory", `for f in src/few/*; do "$0" -q mv /a/b/c/from/${f##*/} /a/b/c/many; done`},
	{"20 of rm", `for f in src/few/*; do "$0" -q rm /a/b/c/many/${f##*/}; done`},
	{"8 at once, each with 20 such puts", `seq 8 | xargs -P8 -I@ sh -ec 'for f in src/few/*; do "$0" -q put $f /a/b/c/user@/; done' "$0"`},
	{"8 at once, each a put of 250 directories", `seq 8 | xargs -P8 -I@ "$0" -q put src/tree /a/b/c/user@`},
}

func formatInputs(dir string) error {
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	for name, write := range map[string]func(string) error{
		"many": smallFiles(10_000, 10, 4<<10), "one": largeFile(256 << 20), "few": smallFiles(20, 20, 8<<10), "tree": smallFiles(1000, 4, 1<<10),
	} {
		if err := write(dir + "/" + name); err != nil {
			return err
		}
	}
	return nil
}

// formats shows what keeping the index costs: it runs the same commands in format 1 and in format 2, locally and on Ceph.
func (w workspace) formats(string) (err error) {
	defer catch(&err)
	w.compareFormats("SQLite, RS(120,24)", func(format string) { w.must(false, fta("init", "store", format)...) })
	return onCluster(6, func(c *cephtest.Cluster) {
		archives := 0
		w.compareFormats("Ceph, RS(4,2)", func(format string) {
			archives++
			w.initOn(c, format, "--data-shards=4", "--parity-shards=2", fmt.Sprint("--ceph-namespace=a", archives))
		})
	})
}

// compareFormats has the formats take turns. create must make an archive with the given option of init.
func (w workspace) compareFormats(name string, create func(format string)) {
	costs := make([][2][]cost, len(formatTasks))
	for range *rounds {
		for f := range 2 {
			create(fmt.Sprint("--format=", f+1))
			for i, task := range formatTasks {
				costs[i][f] = append(costs[i][f], w.must(true, "sh", "-ec", task.script, *binary))
			}
			w.must(false, fta("verify", "/a/b/c/user8/tree", "--against", "src/tree")...)
			w.must(false, "rm", "-r", "store")
		}
	}
	fmt.Printf("%s, in format 1 and in format 2:\n  %-44s %20s %20s\n", name, "", "processor seconds", "seconds")
	for i, task := range formatTasks {
		one, two := medianCost(costs[i][0]), medianCost(costs[i][1])
		fmt.Printf("  %-44s %7.2f %6.2f %5.2f %7.2f %6.2f %5.2f\n", task.name, one.cpu, two.cpu, two.cpu/one.cpu, one.seconds, two.seconds, two.seconds/one.seconds)
	}
}
