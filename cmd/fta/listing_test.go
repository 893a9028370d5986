package main

import (
	"strings"
	"testing"

	"nlda/internal/cli/exit"
)

// prints runs a command that must succeed, and checks all that it prints, with each run of white space as one space.
func (s shell) prints(line, want string) {
	s.t.Helper()
	if got := strings.Join(strings.Fields(s.run(0, strings.Fields(line)...)), " "); got != want {
		s.t.Errorf("fta %s prints\n%s, want\n%s", line, got, want)
	}
}

func TestSortedAndDividedListings(t *testing.T) {
	t.Parallel()
	direct := newLocalSite(t, "")
	for name, size := range map[string]int{"c/a": 20, "c/b": 300, "c/tie": 20, "c/sub/d": 4000, "c/sub/deep/e": 50000} {
		direct.file(name, size)
	}
	direct.sh(`chown 4003:5001 c/b c/sub/d; touch -d '40 days ago' c/a c/tie c/sub/d; touch -d 1960-01-01 c/b`)
	direct.run(0, "put", "c", "/")
	address := direct.serve("mover").unix
	for _, s := range []shell{direct, direct.with("FTA_SERVER=" + address)} {
		for line, want := range map[string]string{
			"ls -r /c":                        "tie sub b a",
			"ls -1t /c":                       "sub a tie b",
			"ls -tr /c":                       "b tie a sub",
			"ls -S /c":                        "b a tie sub",
			"ls -RS /c/sub":                   "/c/sub/deep/e /c/sub/d /c/sub/deep",
			"du -d 0 /c":                      "54340 5 files /c",
			"du -d 1 /c /c/a":                 "54000 2 files /c/sub 54340 5 files /c 20 1 file /c/a",
			"du -d 9 /c/s*":                   "50000 1 file /c/sub/deep 54000 2 files /c/sub",
			"du --by owner /c":                "50040 3 files root /c 4300 2 files 4003 /c",
			"du --by age /c":                  "50000 1 file 0-30d /c 4040 3 files 30d-90d /c 300 1 file 3y+ /c",
			"du --by group --json /c/b":       `{"path":"/c/b","files":1,"directories":0,"size":300,"data_size":300,"gid":5001,"group":"5001"}`,
			"find -maxdepth 1":                "/ /c",
			"find c/s* -type f":               "/c/sub/d /c/sub/deep/e",
			"find /c -name --json":            "",
			"find --json /c -name nothing -q": "[]",
		} {
			s.prints(line, want)
		}
		s.expect(0, []string{"find", "c", "-name", "e", "--json"}, `[{"path":"/c/sub/deep/e","type":"file","size":50000,`)
		s.expect(0, []string{"find", "/c", "--help"}, "-iname GLOB")
		s.expect(exit.Partial, []string{"ls", "-t", "/absent", "/c/a"}, "/c/a\n")
		s.expect(exit.Partial, []string{"find", "/absent", "/c/a"}, "/c/a\n", "/absent: ")
		s.expect(exit.Failed, []string{"find", "--no-glob", "/c/*"}, "nothing was found")
		s.expect(exit.Failed, []string{"find", "/c", "-newer", "/absent"}, "-newer", "/absent")
	}
	direct.with("FTA_CONFIG=/nowhere").prints("--server "+address+" find /c/a", "/c/a")
	for line, cause := range map[string]string{
		"find /c -delete": "no -delete", "find --server= /c": "needs an address", "find /c --name x": "unknown flag",
		"ls -tS": "sort-size", "du -d -1": "0 or more", "du -sd1": "-s is -d 0", "du --by size": "owner, group or age", "du --by age -d1": "max-depth",
	} {
		direct.expect(exit.Usage, strings.Fields(line), cause)
	}
}

func TestUsersSeeTheirQuotasAndLifetimes(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "").with("TZ=UTC")
	address := root.serve("mover").unix
	a, b := root.as("alice", alice, address), root.as("bob", bob, address)
	a.prints("quota", "fta: no quota or lifetime applies")
	a.file("run/data", 1000)
	a.sh(`"$fta" put run /alice; "$fta" mkdir /alice/private/sub; "$fta" chmod 700 /alice/private`)
	root.sh(`"$fta" mkdir /project; "$fta" chown :5001 /project; "$fta" chmod 770 /project
		for limit in '/alice --bytes=1M' '/bob --files=7' '/project --lifetime=2100-01-01'; do "$fta" admin quota set $limit; done`)
	const heading = "SIZE OF FILES OF EXPIRES PATH "
	a.prints("quota", heading+"1000 B 1.0 MiB 1 - - /alice - - - - 2100-01-01 23:59 /project")
	a.prints("quota --json /alice/run/data /alice/run", `[{"path":"/alice","files":1,"size":1000,"max_bytes":1048576} ]`)
	b.prints("quota", heading+"0 B - 0 7 - /bob")
	root.expect(0, []string{"quota"}, "/alice", "/bob", "/project")
	b.expect(exit.Failed, []string{"quota", "/absent"}, "/absent")

	for _, line := range []string{"find /alice", "find /alice -maxdepth 2", "du -d 1 /alice", "du -d 3 /alice", "du --by owner /alice"} {
		if out := b.run(exit.Partial, strings.Fields(line)...); strings.Count(out, "/alice/private: permission denied") != 1 || strings.Contains(out, "sub") {
			t.Errorf("fta %s:\n%s", line, out)
		}
	}

	root.run(0, "admin", "quota", "set", "/alice", "--lifetime=20d")
	for _, line := range []string{
		"ls /alice/run /alice", "stat /alice/run/data", "cat /alice/*/data", "get /alice/run out", "sum /alice/run", "verify /alice/run",
		"du --no-glob /alice", "du -d 2 /alice", "find /alice /alice/run -maxdepth 3", "quota", "mkdir /alice/new", "chmod 700 /alice/new",
		"mv -T /alice/new /alice/old", "rm -r /alice/old", "ls --trash /alice", "undelete /alice/old",
	} {
		if out := a.run(0, strings.Fields(line)...); strings.Count(out, "warning: /alice: its lifetime ends soon") != 1 {
			t.Errorf("fta %s:\n%.500s", line, out)
		}
	}
	b.prints("ls /alice/run", "data")
}
