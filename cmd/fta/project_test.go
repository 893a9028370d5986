package main

import (
	"strings"
	"testing"

	"nlda/internal/cli/exit"
)

// inEachWay runs a test with puts and gets that go through a daemon, and with those that are jobs.
func inEachWay(t *testing.T, test func(root shell, d *running, fta string)) {
	for name, transfer := range map[string]string{"call": `"$fta" "$@"`, "job": `"$fta" job wait $("$fta" "$@" --detach)`} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			root := newLocalSite(t, "")
			test(root, root.serve("n1"), "set -e; transfer() { "+transfer+" 2>&1; }; ")
		})
	}
}

func TestAProjectHandsDownItsGroupAndKeepsItsShares(t *testing.T) {
	t.Parallel()
	inEachWay(t, func(root shell, d *running, with string) {
		a, c := root.as("alice", alice, d.unix), root.as("carol", carol, d.unix)
		root.sh(`"$fta" mkdir /climate; "$fta" chown :5001 /climate; "$fta" chmod 2770 /climate`)
		a.sh("mkdir -p run/sub; echo a >run/sub/a; echo b >run/b")
		a.file("run/large", 3_000_000)
		a.sh(with + "chmod -R u=rwX,g=rX,o= run; transfer put run /climate")
		a.shows(attrs("/climate/run/sub"), "2750 65534 5001")
		a.shows(attrs("/climate/run/large"), "0640 65534 5001")
		c.shows(`"$fta" cat /climate/run/sub/a`, "a")

		a.sh(with + `"$fta" chmod -R g+w /climate/run; echo new >run/b; echo c >run/c; chmod 600 run/large; transfer put run /climate`)
		c.run(0, "mkdir", "/climate/run/carols")
		c.run(0, "rm", "-r", "/climate/run/carols")
		a.shows(attrs("/climate/run/b"), "0660 65534 5001")
		a.shows(attrs("/climate/run/large"), "0600 65534 5001")
		if out := a.sh(`"$fta" verify /climate/run --against run 2>&1`); strings.Contains(out, "warning") {
			a.t.Errorf("verify takes the project's group or a share for a difference:\n%s", out)
		}

		// A share belongs to one name of a file.
		a.sh(with + `mkdir links; echo >links/a; ln links/a links/b; transfer put links /alice
			"$fta" chmod 600 /alice/links/b; echo more >links/a; transfer put links /alice`)
		a.shows(attrs("/alice/links/a")+"; "+attrs("/alice/links/b"), "0644 65534 65534\n0600 65534 65534")

		// A set-group-id bit that is only copied leaves the files below it their groups.
		a.sh(with + "mkdir own; echo >own/a; chgrp 5001 own; chmod 2755 own; transfer put own /alice")
		a.shows(attrs("/alice/own/a")+" | cut -d' ' -f3", "65534")
	})
}

func TestARecallIntoAProject(t *testing.T) {
	t.Parallel()
	inEachWay(t, func(root shell, d *running, with string) {
		a := root.as("alice", alice, d.unix)
		a.sh("mkdir -p run/sub; echo a >run/sub/a; echo p >run/private")
		a.file("run/large", 3_000_000)
		a.sh(`chmod -R u=rwX,go=rX run; chmod 400 run/private; setfacl -m u:4004:r run/sub/a; "$fta" put run /alice
			for dir in plain handed site; do mkdir $dir; chgrp 5001 $dir; chmod 2770 $dir; setfacl -m d:g:5002:rx $dir; done`)
		if out := a.sh(with + "transfer get /alice/run plain"); strings.Count(out, "--no-group") != 1 {
			a.t.Errorf("a get that overrides the project's group has said:\n%s", out)
		}
		a.shows("stat -c '%a %g' plain/run plain/run/large", "755 65534\n644 65534")

		check := func(dir string) {
			a.t.Helper()
			a.shows("cd "+dir+"/run; stat -c '%a %g' . sub sub/a large private", "2750 5001\n2750 5001\n640 5001\n640 5001\n400 5001")
			a.shows("cd "+dir+"/run; getfacl -cnE sub sub/a large | grep -E '5002|4004'",
				"group:5002:r-x\ndefault:group:5002:r-x\ngroup:5002:r-x\ngroup:5002:r-x")
		}
		for range 2 { // the second finds nothing to warn of
			if out := a.sh(with + "transfer get --no-group --no-perms /alice/run handed"); strings.Contains(out, "warning") {
				a.t.Errorf("it has said:\n%s", out)
			}
			check("handed")
		}
		a.shows(with+"umask 027; transfer get --no-perms /alice/run masked >/dev/null; stat -c %a masked/run masked/run/large", "750\n640")

		d.drain()
		root.sh(`printf '[get]\nno_group = true\nno_perms = true\n' >>archive/fta.toml`)
		a = a.with("FTA_SERVER=" + root.serve("n2").unix)
		a.sh(with + "transfer get /alice/run site; transfer get --no-group=false --no-perms=false /alice/run site/own")
		check("site")
		a.shows("stat -c '%a %g' site/own/run/large", "644 65534")
	})
}

func TestAUserFreesScratchAndChoosesFiles(t *testing.T) {
	t.Parallel()
	inEachWay(t, func(root shell, d *running, with string) {
		a := root.as("alice", alice, d.unix)
		a.sh("mkdir -p run/m1 inputs; echo t >run/m1/t.nc; echo old >run/old.log; echo mesh >inputs/mesh; ln -s ../inputs run/inputs")
		a.sh(with + `find run -name '*.nc' -o -type d >list
			transfer put --no-recursion --files-from list --parents /alice/listed
			"$fta" verify /alice/listed/run --against run --no-recursion --files-from list
			transfer put -L run /alice/followed; "$fta" verify -L /alice/followed/run --against run`)
		a.shows(`"$fta" find /alice/listed /alice/followed -type f`,
			"/alice/listed/run/m1/t.nc\n/alice/followed/run/inputs/mesh\n/alice/followed/run/m1/t.nc\n/alice/followed/run/old.log")
		a.expect(exit.Partial, strings.Fields("verify /alice/listed/run --against run --files-from list"), "old.log: it is not in the archive")

		out := a.sh(with + "transfer put --remove-source-files --exclude '*.log' run /alice")
		if a.shows("find run inputs", "run\nrun/old.log\ninputs\ninputs/mesh"); !strings.Contains(out, "removed 2 local files") {
			a.t.Errorf("it has said:\n%s", out)
		}
		// The put's own log is stored as far as it goes, and stays.
		a.shows(`cd run; "$fta" put -v --remove-source-files . /alice >slurm-1.out 2>&1 && ls`, "slurm-1.out")
		a.shows(`"$fta" ls /alice/run`, "inputs\nm1\nold.log\nslurm-1.out")

		// A file that only seems to be on its way out is not compared with another user's.
		root.sh(`echo secret | "$fta" put - -T /alice/spy/secret; "$fta" chmod 600 /alice/spy/secret; "$fta" chown 65534 /alice/spy
			"$fta" get /alice/spy/secret .; mkdir alice/spy; mv secret alice/spy/.fta-removing.abcdefghijkl.secret; chown -R 65534 alice/spy`)
		a.expect(exit.Partial, strings.Fields("put --remove-source-files spy /alice"), "it has appeared or changed")

		a.sh("mkdir shut; echo a >shut/a; chmod 555 shut")
		a.expect(exit.Partial, strings.Fields("put --remove-source-files shut /alice"), "not removed", "permission denied")
		a.expect(exit.Usage, strings.Fields("put --remove-source-files -L inputs /alice"), "dereference")
	})
}
