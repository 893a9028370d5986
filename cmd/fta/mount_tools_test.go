package main

import (
	"fmt"
	"strings"
	"testing"

	"nlda/internal/dev/treetest"
)

func TestRsyncAndSftpCopyATreeOutOfAMount(t *testing.T) {
	t.Parallel()
	const sftpServer = "/usr/lib/openssh/sftp-server"
	s := newLocalSite(t, "")
	s.needs("rsync", "sftp", sftpServer)
	treetest.Tricky(t, s.at("src"))
	// Both read holes in full.
	s.sh("rm -r src/holes; $fta put -q src /")
	s.mount("mnt")
	s.sh("rsync -aHAX --modify-window=-1 mnt/src/ copy") // or it does not set a time that is within the present second
	treetest.Same(t, s.at("src"), s.at("copy"))
	s.sh("echo get -Rp mnt/src/lengths fetched | sftp -q -b - -D " + sftpServer + "; diff -r src/lengths fetched")
}

func TestNcdumpFetchesLittleOfAMountedFile(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.needs("ncgen", "ncdump")
	s.run(0, "init", "archive", "--disks=6", "--data-shards=4", "--parity-shards=2", "--shard-size=1M")
	const variables, values = 40, 100_000 // 32 MB
	var cdl strings.Builder
	fmt.Fprintf(&cdl, "netcdf run { dimensions: n = %d; variables:\n", values)
	for i := range variables {
		fmt.Fprintf(&cdl, "double v%d(n);\n", i)
	}
	cdl.WriteString("data:\n")
	for i := range variables {
		fmt.Fprintf(&cdl, "v%d = %d.5;\n", i, 1000+i) // ncgen fills in the rest
	}
	treetest.Write(t, s.at("run.cdl"), []byte(cdl.String()+"}\n"))
	m := s.mount("mnt")
	for _, kind := range []string{"nc3", "nc4"} {
		s.sh(fmt.Sprintf("ncgen -k %s -o %[1]s.nc run.cdl; $fta put -q %[1]s.nc /", kind))
		fromDisks := func() float64 { return m.metric(`fta_shard_bytes_total{[^}]*"read"`) }
		before := fromDisks()
		s.sh(fmt.Sprintf("ncdump -v v23 %s.nc >want; ncdump -v v23 mnt/%[1]s.nc | cmp - want; grep -q 1023.5 want", kind))
		if fetched := fromDisks() - before; fetched < 8*values || fetched > 8*values*variables/10 {
			t.Errorf("%s: %.0f bytes were fetched for a variable of %d", kind, fetched, 8*values)
		}
	}
}
