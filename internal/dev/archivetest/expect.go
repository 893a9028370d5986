package archivetest

import (
	"maps"
	"os"
	"slices"
	"strings"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/check"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/health"
	"nlda/internal/ops/list"
)

// Contents checks the archive, and returns every file in it.
func (s *Site) Contents() map[string]string {
	s.T.Helper()
	checked, err := check.Run(s.T.Context(), s.Handle, s.Watch())
	s.Expect(nil, err)
	if len(s.Saw(report.EventWarning)) > 0 {
		s.T.Fatalf("the check found %+v: %v", checked, s.Events)
	}
	all := map[string]string{}
	treetest.Must(s.T, list.Files(s.T.Context(), s.Handle, []string{"/"}, list.Options{Recursive: true}, func(info list.Info) (err error) {
		if info.Type == list.TypeFile {
			var data []byte
			data, err = s.Cat(info.Path)
			all[info.Path] = string(data)
		}
		return err
	}))
	return all
}

// ExpectContents fails the test unless the archive has exactly these files. want maps each path to its contents.
func (s *Site) ExpectContents(want map[string]string) {
	s.T.Helper()
	if got := s.Contents(); !maps.Equal(got, want) {
		s.T.Fatalf("the archive has %q, or other bytes, where it should have %q", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
}

// ShardBytes returns the bytes of all shards on the disks.
func (s *Site) ShardBytes() (n int64) {
	for _, name := range s.LocalFiles("archive/disks") {
		if info, err := os.Stat(s.At("archive/disks/" + name)); err == nil && !strings.HasSuffix(name, "label") {
			n += info.Size()
		}
	}
	return n
}

// ExpectEmptiable removes everything, and checks that all the room comes back.
func (s *Site) ExpectEmptiable() {
	s.T.Helper()
	_, err := edit.Remove(s.T.Context(), s.Handle, []string{"/*"}, edit.RemoveOptions{Recursive: true, Force: true})
	treetest.Must(s.T, err)
	s.Collect(gc.Options{EmptyTrash: true, Unclaimed: true})
	// A stripe that was never live keeps its dead record for a while.
	records := slices.DeleteFunc(s.Records(), func(r *catalog.Stripe) bool { return r.State == catalog.Dead && r.Writer != catalog.ID{} })
	if n := s.ShardBytes(); n != 0 || len(records) != 0 {
		s.T.Fatalf("%d bytes of shards and %d records are left", n, len(records))
	}
	for partition, err := range s.Table.Partitions(s.T.Context(), "f/") {
		s.T.Fatalf("the list %s is left, %v", partition, err)
	}
}

// ExpectWhole checks that every shard is sound, by what is recorded and by reading it.
func (s *Site) ExpectWhole() {
	s.T.Helper()
	status, found := s.Status(), s.Scrub(health.ScrubOptions{Deep: true})
	if status.Defects[0] != status.Stripes || found.DamagedShards+found.UnreachableShards > 0 {
		s.T.Errorf("the defects are %v, and a scrub finds %+v", status.Defects, found)
	}
	s.RoundTrip()
}
