package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"nlda/internal/dev/quirkfs"
	"nlda/internal/dev/treetest"
)

// scriptTools are the commands that the scripts below have besides fta. With JOBS set, put and get run as jobs.
const scriptTools = `
trap 'echo "failed: $BASH_COMMAND"' ERR
fta() { "$fta" "$@"; }
transfer() { if [[ -z $JOBS ]]; then fta "$@"; else id=$(fta "$@" --detach) && fta job wait "$id"; fi; }
put() { transfer put "$@"; }
get() { transfer get "$@"; }
file() { for f; do mkdir -p "$(dirname "$f")"; echo "$f" >"$f"; done; }
exits() { local code=0; said=$("${@:2}" 2>&1) || code=$?; ((code == $1)) || { echo "exit $code from ${*:2}: $said"; exit 1; }; }
says() { [[ $said == *"$1"* ]] || { echo "no '$1' in: $said"; exit 1; }; }
tree() { local got; got=$(fta ls -R "$1" | sed "s|^$1/||" | xargs); [[ $got == "$2" ]] || { echo "$1 has: $got"; exit 1; }; }
`

// way is a user who has the archive directory /alice, and the root of the same site.
type way struct{ user, root shell }

func (w way) script(text string) {
	w.user.t.Helper()
	w.user.sh(scriptTools + text)
}

// eachWay runs a test directly, through a daemon as an ordinary user and, with jobs, as that user's jobs.
func eachWay(t *testing.T, jobs bool, test func(*testing.T, way)) {
	t.Parallel()
	for _, name := range []string{"directly", "through a daemon", "as a job"} {
		if name == "as a job" && !jobs {
			continue
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			root := newLocalSite(t, "").with("JOBS=")
			user := root.as("alice", alice)
			if name == "directly" {
				user.user = nil
				user = user.with("FTA_CONFIG=" + root.at("archive"))
			} else {
				user = user.with("FTA_SERVER=" + root.serve("mover").unix)
			}
			if name == "as a job" {
				user = user.with("JOBS=yes")
			}
			test(t, way{user, root})
		})
	}
}

func TestExcludesSpareWhatLeadsToASource(t *testing.T) {
	eachWay(t, true, func(_ *testing.T, w way) {
		w.script(`
file scratch/run/{a.nc,.hidden,logs/x}
(cd scratch/run && put --exclude '.*' . /alice/dot && fta verify /alice/dot/run --against . --exclude '.*')
tree /alice/dot 'run run/a.nc run/logs run/logs/x'
(cd scratch/run/logs && put --exclude '.*' --exclude logs .. /alice/up)
tree /alice/up 'run run/a.nc'
echo scratch/run | put --exclude 'scratch/*' --exclude run/logs --parents --files-from - /alice/listed
tree /alice/listed/scratch 'run run/.hidden run/a.nc'

# The name in the archive is not what a put has seen.
put --exclude 'scratch/*' --exclude run/logs -T "$PWD/scratch/run" /alice/scratch
fta verify /alice/scratch --against scratch/run --exclude 'scratch/*' --exclude run/logs
file scratch/run/late
exits 3 fta verify /alice/scratch --against scratch/run --exclude 'scratch/*' --exclude run/logs

get --exclude 'dot/*' /alice/dot/run out
cmp out/run/a.nc scratch/run/a.nc
fta sum --exclude 'dot/**' /alice/dot/run | (cd scratch && sha256sum -c)

exits 1 put --exclude run scratch/run /alice/none
says 'leaves out all of the sources'
(cd scratch && exits 1 put --exclude '*' . /alice/none)
exits 1 get --exclude '*.nc' '/alice/dot/run/*.nc' none
exits 1 fta sum --exclude run /alice/dot/run
exits 1 fta verify --exclude run /alice/dot/run
exits 0 put --exclude 'run/*' scratch/run /alice/bare
says 'leaves out every file'
put --exclude late scratch/run/{a.nc,late} /alice/some
tree /alice/some a.nc`)
	})
}

func TestALinkWithASlashIsItsDirectory(t *testing.T) {
	eachWay(t, true, func(_ *testing.T, w way) {
		w.script(`
file real/sub/a.nc
head -c 900000 /dev/urandom >real/large
mkdir -m 750 in
ln -s ../real in/run
ln -s real/large tofile
ln -s nowhere broken
put in/run/ /alice/c
fta verify /alice/c/run --against in/run/
put in/run in/run// /alice/both
fta verify /alice/both/run --against real
put -T in/run/ /alice/named
fta verify /alice/named --against real
find in/run/ | put --parents --files-from - /alice/p
fta verify /alice/p/in/run --against real
fta stat /alice/p/in | grep -q 0750
exits 3 put --parents in in/run/ /alice/clash

exits 0 put in/run /alice/link
says 'add / to the path'
exits 3 fta verify /alice/link/run --against in/run
exits 3 put tofile/ /alice/bad
exits 1 put broken/ /alice/bad
exits 1 fta stat /alice/bad`)
	})
}

func TestAStageOutFollowsALinkAndDoubtsTheFileSystem(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "")
	server := root.serve("mover").unix
	user := root.as("alice", alice, server)
	quirkfs.Mount(t, user.at("back"), user.at("pfs"), quirkfs.Quirks{Caches: true, FalseHoles: true})
	must(t, os.Chown(user.at("back"), int(alice.Uid), int(alice.Gid)))
	user.sh(`mkdir back/real; ln -s pfs/real run; truncate -s 9M back/real/out; ls -l run/; echo last >>back/real/out`)
	treetest.Write(t, root.at("job.sh"), []byte("#BB_LUA fta put "+user.at("run")+"/ /alice\n"))
	root.run(0, "--server", server, "slurm", "stage-out", "--job=1", fmt.Sprint("--uid=", alice.Uid), "job.sh")
	user.sh(`"$fta" cat /alice/run/out | cmp - back/real/out`)
}

func TestAForgottenDestIsRefused(t *testing.T) {
	eachWay(t, true, func(_ *testing.T, w way) {
		w.script(`
file files/{a,b,c}.nc dirs/{x,y}/out/f
cd files
exits 2 put *
says 'write c.nc/.'
exits 2 put ./*.nc
exits 2 put "$PWD"/*
exits 2 put ../dirs b.nc
exits 2 fta put --slurm a.nc b.nc
cd ../dirs
exits 2 put *
exits 2 put */
exits 2 put "$PWD"/*
exits 2 put --parents */out
cd ..
tree /alice ''

put files alice/relative
mkdir alice
exits 2 put files alice
put files alice/.
(cd / && put "$OLDPWD/files" alice)
file alice/name
put -T files/a.nc alice/name
tree /alice/files 'a.nc b.nc c.nc'

exits 2 get /alice/files/a.nc /alice/files/b.nc
exits 2 get alice/files alice/relative
get alice/files alice/relative/.
cmp alice/relative/files/a.nc files/a.nc
get alice/files alice/relative`)
	})
}

func TestAPutMayMirrorALocalPath(t *testing.T) {
	s := shell{t: t, dir: t.TempDir(), binary: "fta"}
	s.run(0, "init", "archive", "--disks=3", "--data-shards=2", "--parity-shards=1")
	treetest.Write(t, s.at("me/run/a"), nil)
	for _, args := range [][]string{{s.at("me/run"), s.at("me")}, {"me/run/a", "me/run"}, {"me", "/"}, {"me", "."}, {"me", "me"}, {"me", "/tmp"}} {
		s.run(0, append([]string{"put"}, args...)...)
	}
}

func TestANameNeverBecomesAGlob(t *testing.T) {
	eachWay(t, false, func(_ *testing.T, w way) {
		w.script(`
file r/{'out[12]',out1,'mv[12]',mv1,'t[12]',t1,'d[12]'/f,d1/f,'u[12]',u1,spare}
put r /alice
other_move() { fta mv -T /alice/r/spare /alice/spare; fta mv /alice/spare /alice/r; }
fta rm '/alice/r/out[12]'
exits 1 fta rm '/alice/r/out[12]'
says 'not tried as a glob'
fta rm -f '/alice/r/out[12]'
exits 1 fta chmod 0 '/alice/r/out[12]'
exits 1 fta mv '/alice/r/out[12]' /alice/to

fta mv '/alice/r/mv[12]' /alice/to
fta mv '/alice/r/mv[12]' /alice/to
exits 1 fta rm '/alice/r/mv[12]'
fta mv -T '/alice/r/t[12]' /alice/to/t
other_move
exits 1 fta mv '/alice/r/mv[12]' /alice/to
exits 1 fta mv -T '/alice/r/t[12]' /alice/to/t

fta rm '/alice/r/u[12]' /alice/r/u1
fta undelete '/alice/r/u[12]' --as /alice/to/u --overwrite
fta undelete '/alice/r/u[12]' --as /alice/to/u --overwrite
other_move
exits 1 fta undelete '/alice/r/u[12]' --as /alice/to/u --overwrite
fta cat /alice/to/u | cmp - 'r/u[12]'

fta rm '/alice/r/d[12]/f'`)
		w.root.run(0, "admin", "gc", "--empty-trash")
		w.script(`
exits 1 fta rm '/alice/r/d[12]/f'
exits 1 fta rm '/alice/r/d[12]/*'
fta rm -r '/alice/r/d[12]'
exits 1 fta rm '/alice/r/d[12]/f'
tree /alice/r 'd1 d1/f mv1 out1 spare t1'

fta mv '/alice/r/[mt]*1' /alice/globbed
fta mv -T '/alice/r/sp*' /alice/globbed/s
fta rm '/alice/r/d?/*' '/alice/r/out[0-9]'
fta undelete '/alice/r/out*'
tree /alice/r 'd1 out1'
tree /alice/globbed 'mv1 s t1'`)
	})
}

func TestNoGlob(t *testing.T) {
	eachWay(t, true, func(_ *testing.T, w way) {
		w.script(`
file r/{a1,a2,'b[1]'}
put r /alice
fta rm /alice/r/a2
for command in ls 'ls --trash' 'ls --expiring 1d' stat du cat sum verify rm undelete 'chmod 600' 'chown :65534' 'admin quota list'; do
	exits 1 fta $command --no-glob '/alice/r/a[12]'
done
exits 1 fta mv --no-glob '/alice/r/a[12]' /alice/to
exits 1 get --no-glob '/alice/r/a[12]' out
exits 3 fta du --no-glob '/alice/r/a[12]' '/alice/r/b[1]'
says 'b[1]'
echo /alice/r/a1 | get --no-glob --files-from - '/alice/r/b[1]' out
[[ $(ls out | xargs) == 'a1 b[1]' ]]
fta rm --no-glob '/alice/r/b[1]'
tree /alice/r a1`)
	})
}

func TestAFileSystemIsDoubtedInEveryWay(t *testing.T) {
	eachWay(t, true, func(t *testing.T, w way) {
		pfs := quirkfs.Mount(t, w.user.at("back"), w.user.at("pfs"), quirkfs.Quirks{Caches: true, FalseHoles: true})
		must(t, os.Chown(w.user.at("back"), int(alice.Uid), int(alice.Gid)))
		w.script(`
file back/run/out
truncate -s 20M back/run/holes
dd if=/dev/urandom of=back/run/holes bs=1M count=1 seek=7 conv=notrunc
put pfs/run /alice
put pfs/run /alice
echo last >>back/run/out
exits 3 fta verify /alice/run --against pfs/run
echo very last >>back/run/out
put pfs/run /alice
for f in out holes; do fta cat /alice/run/$f | cmp - back/run/$f; done
mv back/run/out back/run/out.1
file back/run/out
cat pfs/run/out.1
put pfs/run /alice
fta cat /alice/run/out | cmp - back/run/out
fta verify /alice/run --against pfs/run`)
		pfs.AfterNextRead(func() { treetest.Write(t, w.user.at("back/run/late"), nil) })
		w.script(`exits 3 fta verify /alice/run --against pfs/run; says 'late: it is not in the archive'`)
	})
}

func TestVerifyAgainstInEveryWay(t *testing.T) {
	eachWay(t, false, func(t *testing.T, w way) {
		// A user's put makes this file of root's the user's own, which is no cause for a warning.
		w.script(`file run/a run/sub/b`)
		treetest.Write(t, w.user.at("run/roots"), nil)
		w.script(`
put run /alice
exits 0 fta verify -q /alice/run --against run --min-margin 1
[[ -z $said ]] || { echo "$said"; exit 1; }
exits 3 fta verify /alice/run --min-margin 2
exits 2 fta verify /alice/run --min-margin -1
exits 3 fta verify /alice/run/a --against run
chmod 600 run/a
exits 0 fta verify /alice/run --against run
says 'the mode is 0600'
if ((EUID)); then
	for mode in 100 400; do
		chmod $mode run/sub
		exits 3 fta verify /alice/run --against run
		says 'permission denied'
	done
	chmod 755 run/sub
fi`)
		w.root.run(0, "admin", "quota", "set", "/alice", "--lifetime=1ns")
		w.script(`exits 3 fta verify /alice/run --against run; says '/alice: its lifetime ended'`)
	})
}

func TestALifetimeIsToldBack(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	s.run(0, "mkdir", "/c")
	for _, through := range []shell{s, s.with("FTA_SERVER=" + s.serve("mover").unix)} {
		for lifetime, warning := range map[string]string{"30m": "less than a day", "1ns": "has ended", "2d": "", "2w": "", "1mo": "", "1y": ""} {
			out := through.with("TZ=UTC").run(0, "admin", "quota", "set", "/c", "--lifetime", lifetime)
			listed := through.with("TZ=UTC").sh(`"$fta" ls -ld /c 2>/dev/null | sed 's/.*(expires \(.*\))/\1/'`)
			if !strings.Contains(out, "/c expires "+listed) || !strings.Contains(out, warning) || strings.Contains(out, "warning") != (warning != "") {
				t.Errorf("%s, which ends at %s: %s", lifetime, listed, out)
			}
		}
	}
}
