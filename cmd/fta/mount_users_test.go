package main

import (
	"fmt"
	"strings"
	"testing"

	"nlda/internal/cli/exit"
)

const denied = "Permission denied"

func TestSharedMountGivesEachUserTheirRights(t *testing.T) {
	withEachMount(t, func(s shell, mount func(string, ...string) mounted) {
		s.needs("setfacl", "getfattr")
		s.sh(fmt.Sprintf(`mkdir -p src/closed; cd src; for f in own team listed barred revoked public closed/file; do echo $f >$f; done
			cp /usr/bin/id tool; chmod 4755 tool; chown -R %[1]d:%[2]d own team listed barred revoked closed; chmod 600 own listed revoked
			chmod 640 team; chmod 700 closed; setfacl -m u:%[3]d:r listed revoked; setfacl -m u:%[3]d:- barred
			setfattr -n user.note -v secret own; setfattr -n trusted.note -v secret public
			cd ..; $fta put -q src /; $fta chmod -q g-r /src/revoked`, alice.Uid, project, bob.Uid))
		m := mount("mnt", "--allow-other", "--path=/src")
		a, b, c := s.as("alice", alice), s.as("bob", bob), s.as("carol", carol)
		for range 2 { // the second time, the kernel has all names and pages
			for user, readable := range map[*shell]string{
				&a: "own team listed barred revoked public closed/file", &b: "listed public", &c: "team barred public",
			} {
				for name := range strings.FieldsSeq("own team listed barred revoked public closed/file") {
					if !strings.Contains(readable, name) {
						user.fails("cat ../mnt/"+name, denied)
					} else if got := user.sh("cat ../mnt/" + name); got != name {
						s.t.Errorf("%s has %q", name, got)
					}
				}
			}
		}
		for _, line := range []string{"ls ../mnt/closed", "stat ../mnt/closed/file", "getfattr -n user.note ../mnt/own"} {
			a.sh(line)
			b.fails(line, denied)
		}
		const names = "getfattr -m - --absolute-names "
		if hidden, shown := b.sh(names+m.dir+"/public"), s.sh(names+m.dir+"/public"); hidden != "" || !strings.Contains(shown, "trusted.note") {
			s.t.Errorf("a user sees the attributes %q, and root %q", hidden, shown)
		}
		if uid := b.sh("../mnt/tool -u"); uid != fmt.Sprint(bob.Uid) {
			s.t.Errorf("a set-id program has run as %s", uid)
		}
	})
}

func TestSharedMountKeepsASecretThatComesRightAfterAChmod(t *testing.T) {
	withEachMount(t, func(s shell, mount func(string, ...string) mounted) {
		s.sh(fmt.Sprintf(`mkdir -p top/dir; echo old >top/dir/old; cp top/dir/old top/file; echo secret >secret; chgrp -R %d top; $fta put -q top /`, project))
		mount("mnt", "--allow-other", "--path=/top")
		b, c := s.as("bob", bob), s.as("carol", carol)
		b.sh("cat ../mnt/dir/old ../mnt/file")
		s.sh("$fta chmod -q o-rx /top/dir /top/file; $fta put -q secret /top/dir")
		for _, line := range []string{"cat ../mnt/file", "cat ../mnt/dir/secret", "ls ../mnt/dir", "cat ../mnt/dir/old"} {
			b.fails(line, denied)
			c.sh(line) // by a supplementary group
			b.fails(line, denied)
		}

		s.sh("$fta chmod -q o+rx /top/file /top/dir; $fta chmod -q g-x /")
		s.eventually("the directory above the mount counted", func() bool { return b.sh("stat ../mnt/file 2>/dev/null || true") == "" })
		s.sh("stat mnt/dir/old")
		b.fails("stat ../mnt/dir/old", denied)
		s.sh("mkdir second")
		s.expect(exit.Usage, []string{"mount", "--allow-other", "--path=/top", "second"}, "/ is closed to some users")
	})
}

func TestSharedMountLetsAUserInOnceItsTopIsOpened(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	s.sh("mkdir -m 700 top; echo data >top/file; $fta put -q top /")
	s.mount("mnt", "--allow-other", "--path=/top")
	b := s.as("bob", bob)
	b.fails("cat ../mnt/file", denied)
	s.sh("$fta chmod -q 755 /top; sleep 2.1") // after which the first try must succeed
	b.sh("cat ../mnt/file")
}

func TestUnsharedMountIsClosedToOthers(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	s.mount("mnt")
	s.as("bob", bob).fails("ls ../mnt", denied)
}
