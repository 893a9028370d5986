package main

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"nlda/internal/dev/treetest"
)

// withUmask returns a shell whose fta starts with that umask.
func (s shell) withUmask(umask string) shell {
	script := s.at("fta-" + umask)
	if _, err := os.Stat(script); err != nil {
		s.sh(`printf '#!/bin/sh\numask ` + umask + `\nexec "%s" "$@"\n' "$fta" >` + script + "; chmod 755 " + script)
	}
	s.binary = script
	return s
}

// Each command has another umask than the one before, and over all the subtests each has every umask.
func TestNoUmaskBreaksTheArchive(t *testing.T) {
	t.Parallel()
	umasks := []string{"777", "000", "277", "077"}
	for first := range umasks {
		t.Run(umasks[first], func(t *testing.T) {
			t.Parallel()
			s := shell{t: t, dir: treetest.QuickDir(t), binary: sharedBinary}
			if os.Geteuid() == 0 { // root would not notice a mode
				s.user = &syscall.Credential{Uid: alice.Uid, Gid: alice.Gid}
				must(t, os.Chown(s.dir, int(alice.Uid), int(alice.Gid)))
			}
			s.sh("mkdir tmp")
			s = s.with("TMPDIR=" + s.at("tmp"))
			s.file("src/sub/large", 1<<20)
			s.file("src/small", 100)
			turn := first
			run := func(s shell, commands ...string) {
				t.Helper()
				for _, command := range commands {
					s.withUmask(umasks[turn%len(umasks)]).run(0, strings.Fields(command)...)
					turn++
				}
			}
			run(s, "init archive --disks=3 --data-shards=2 --parity-shards=1 --shard-size=128K", "put src /", "admin disk add",
				"put src /new/place", "admin key rotate", "admin key reseal", "admin disk drain 0", "rm -r /new", "admin gc", "admin snapshot",
				"admin scrub", "get /src direct/place")
			s.configure("[serve]\naudit_log = \"" + s.at("archive/audit.log") + "\"\n")
			for range 2 { // the second opens what the first has left
				d := s.withUmask(umasks[turn%len(umasks)]).serve("n1")
				run(s.with("FTA_SERVER="+d.unix), "put --force src /", "get /src served/place", "verify /src --against src")
				d.drain()
			}
			s.sh("rm -r archive/catalog")
			run(s, "admin rebuild-catalog", "admin check", "verify /src --against src")
			treetest.Same(t, s.at("src"), s.at("direct/place/src"))
			treetest.Same(t, s.at("src"), s.at("served/place/src"))
			s.shows(`find archive tmp ! -perm -u=rw -o -type d ! -perm -u=x -o -perm -o=w`, "")
		})
	}
}

// The umask still limits what a user makes in the archive. The user must be able to fill the directories that a get makes on the way.
func TestAUserWithAStrangeUmask(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "")
	a := root.as("alice", alice, root.serve("n1").unix)
	a.file("src/sub/file", 300_000)
	for _, umask := range []string{"777", "277"} {
		u := a.withUmask(umask)
		u.run(0, "put", "--force", "src", "/alice")
		u.run(0, "put", "src", "/alice/"+umask+"/place")
		u.run(0, "verify", "/alice/"+umask+"/place/src", "--against", "src")
		u.run(0, "get", "/alice/src", umask+"/place")
		u.run(0, "job", "wait", u.id("get", "--detach", "/alice/src", umask+"/job"))
		treetest.Same(t, a.at("src"), a.at(umask+"/place/src"))
		treetest.Same(t, a.at("src"), a.at(umask+"/job/src"))
	}
	a.sh(`umask 277; echo text | "$fta" put - -T /alice/piped`)
	a.shows(attrs("/alice/piped"), "0400 65534 65534")
}
