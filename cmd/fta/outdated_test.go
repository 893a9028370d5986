package main

import (
	"strings"
	"syscall"
	"testing"

	"nlda/internal/cli/exit"
	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
)

// catalogCopies is how a test takes an archive's catalog away, and puts one back, wherever that is kept.
type catalogCopies struct {
	save, restore func(name string)
	lose          func()
}

func (s shell) localCatalogs() catalogCopies {
	return catalogCopies{
		save:    func(name string) { s.sh("cp -a archive/catalog " + name) },
		restore: func(name string) { s.sh("rm -rf archive/catalog && cp -a " + name + " archive/catalog") },
		lose:    func() { s.sh("rm -r archive/catalog") },
	}
}

func (s cephShell) cephCatalogs() catalogCopies {
	rados := func(args ...string) string {
		return s.Run("rados", append([]string{"-p", cephtest.CatalogPool, "-N", s.namespace}, args...)...)
	}
	lose := func() {
		if objects := strings.Fields(rados("ls")); len(objects) > 0 {
			rados(append([]string{"rm"}, objects...)...)
		}
	}
	return catalogCopies{
		save:    func(name string) { rados("export", s.at(name)) },
		restore: func(name string) { lose(); rados("import", s.at(name)) },
		lose:    lose,
	}
}

func (s shell) expectOutdated() {
	s.t.Helper()
	s.expect(exit.Lost, []string{"admin", "check"}, "out of date", "rebuild-catalog --merge")
	s.expect(0, []string{"status"}, "out of date")
	for _, args := range [][]string{{"admin", "gc", "--unclaimed"}, {"put", "src", "/again"}, {"rm", "-r", "/src"}, {"verify", "/src", "--against", "src"}} {
		s.expect(exit.Failed, args, "out of date", "rebuild-catalog --merge")
	}
}

// oldCatalog restores a catalog from before a drain.
func (s shell) oldCatalog(catalogs catalogCopies) {
	s.file("src/large", 2<<20)
	s.run(0, "put", "src", "/")
	catalogs.save("backup")
	s.run(0, "admin", "disk", "drain", "0", "1", "2", "3")
	for _, cure := range []func(){
		func() { s.run(0, "admin", "rebuild-catalog", "--merge") },
		func() { catalogs.lose(); s.run(0, "admin", "rebuild-catalog") },
	} {
		catalogs.restore("backup")
		s.expectOutdated()
		s.expect(exit.Failed, []string{"doctor"}, "out of date", "fix: if the newer catalog")
		cure()
		s.run(0, "admin", "check")
		s.run(0, "verify", "/src", "--against", "src")
	}
}

// twoCatalogs has the first come back after a rebuild, with a daemon running all along.
func (s shell) twoCatalogs(catalogs catalogCopies) {
	s.file("src/one", 100_000)
	s.run(0, "put", "src", "/")
	catalogs.save("first")
	// The name of a socket must be short.
	short := newSite(s.t)
	short.env = []string{"FTA_CONFIG=" + s.at("archive")}
	daemon := short.serve("daemon")
	through := s.with("FTA_SERVER=" + daemon.unix)
	through.run(0, "ls", "/src")

	catalogs.lose()
	if through.command("mkdir", "/lost").Run() == nil {
		s.t.Error("a daemon acknowledges a change to a catalog that is gone")
	}
	s.run(0, "admin", "rebuild-catalog")
	s.file("src/two", 100_000)
	s.eventually("the daemon took up the new catalog", func() bool { return through.command("put", "src", "/").Run() == nil })
	s.run(0, "verify", "/src", "--against", "src")

	catalogs.restore("first")
	s.expectOutdated()
	s.eventually("the daemon took up the old catalog", func() bool { return codeOf(through.command("mkdir", "/lost").Run()) == exit.Failed })
	through.expectOutdated()
	through.expect(exit.Failed, []string{"put", "--detach", "src", "/again"}, "out of date")
	s.run(0, "admin", "rebuild-catalog", "--merge")
	through.run(0, "verify", "/src", "--against", "src")
	through.run(0, "admin", "check", "--repair")
}

func (s cephShell) oldCatalog()  { s.shell.oldCatalog(s.cephCatalogs()) }
func (s cephShell) twoCatalogs() { s.shell.twoCatalogs(s.cephCatalogs()) }

func newLocalShell(t *testing.T) shell {
	t.Parallel()
	s := shell{t: t, dir: treetest.QuickDir(t), binary: "fta"}
	s.run(0, "init", "archive", "--disks=10", "--data-shards=4", "--parity-shards=2", "--shard-size=64K")
	return s
}

func TestAnOldCatalog(t *testing.T) {
	s := newLocalShell(t)
	s.oldCatalog(s.localCatalogs())
}

func TestTwoCatalogs(t *testing.T) {
	s := newLocalShell(t)
	s.twoCatalogs(s.localCatalogs())
}

func TestALostEndOfTheCatalogsLog(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	daemon := s.serve("daemon") // while it has the catalog open, changes stay in the log
	s.file("src/one", 1000)
	s.run(0, "put", "src", "/")
	size := s.sh("stat -c %s archive/catalog/catalog.db-wal")
	s.file("src/two", 1000)
	s.run(0, "put", "src", "/")
	daemon.signal(syscall.SIGKILL)
	s.eventually("the daemon died", func() bool { return s.command("--server", daemon.unix, "ls").Run() != nil })
	s.sh("rm archive/catalog/catalog.db-shm && truncate -s " + size + " archive/catalog/catalog.db-wal")
	s.expectOutdated()
	s.run(0, "admin", "rebuild-catalog", "--merge")
	s.run(0, "verify", "/src", "--against", "src")
}
