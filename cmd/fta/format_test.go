package main

import (
	"bytes"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
)

func TestOthersCanDecodeAStripe(t *testing.T) {
	t.Parallel()
	s := shell{t: t, dir: t.TempDir(), binary: "fta"}
	_, err := os.Stat("/usr/include/isa-l.h")
	cephtest.Need(t, "the packages libisal-dev and libssl-dev", err)
	if out, err := exec.CommandContext(t.Context(), "gcc", "-Wall", "-Werror", "-o", s.at("decode"), "testdata/decode.c", "-lisal", "-lcrypto").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	data := treetest.Bytes("data", 9_000_000) // two rows of RS(120,24)
	treetest.Write(t, s.at("data"), data)
	s.run(0, "init", "archive")
	s.run(0, "put", "data", "/")
	shards, err := filepath.Glob(s.at("archive/disks/*/??/*"))
	if err != nil || len(shards) != 144 {
		t.Fatalf("there are %d shards, %v", len(shards), err)
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(shards), func(i, j int) { shards[i], shards[j] = shards[j], shards[i] })
	decode := exec.CommandContext(t.Context(), s.at("decode"), append([]string{s.at("archive/keyring")}, shards[24:]...)...)
	decode.Stderr = t.Output()
	if got, err := decode.Output(); err != nil || !bytes.Equal(got, data) {
		t.Errorf("without 24 shards it gives %d other bytes, %v", len(got), err)
	}
}

// Each released format has an archive in testdata, which scripts/make-fixture made then and nothing may change.
func TestEveryFormatStillOpens(t *testing.T) {
	t.Parallel()
	fixtures, err := filepath.Glob("testdata/format-*.tar.gz")
	if err != nil || len(fixtures) == 0 {
		t.Fatalf("there are no fixtures: %v", err)
	}
	for _, fixture := range fixtures {
		s := shell{t: t, dir: t.TempDir(), binary: "fta"}
		must(t, exec.CommandContext(t.Context(), "tar", "-C", s.dir, "-xpf", fixture, "--no-same-owner").Run())
		check := func() {
			s.run(0, "admin", "check")
			s.run(0, "verify", "/kept", "--against", "expected")
			s.expect(0, []string{"ls", "--trash"}, "/kept/removed\n")
			s.expect(0, []string{"stat", "/kept", "/kept/sub/linked"}, "1000000 bytes", "user.note", "other names", "2001-02-0")
			if sums := s.run(0, "-q", "sum", "/kept/small"); !strings.HasPrefix(sums, "5891b5b522d5df086d0ff0b110fbd9d21bb4fc7163af34d08286a2e846f6be03") {
				t.Errorf("%s: the sum is %s", fixture, sums)
			}
		}
		check()
		if strings.Contains(fixture, "format-2") { // the index must be of use as it is
			if got := s.status(); got.Format != 2 || got.Unindexed || got.Files != 6 {
				t.Errorf("%s: the status is %+v", fixture, got)
			}
			s.silent("-q", "admin", "snapshot")
		}
		must(t, os.RemoveAll(s.at("archive/catalog")))
		must(t, os.RemoveAll(s.at("archive/disks/001")))
		s.run(0, "admin", "rebuild-catalog")
		check()
	}
}
