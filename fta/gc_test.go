package fta

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/stripe"
)

// tiny makes stripes of 48 kB.
var tiny = stripe.Geometry{DataShards: 3, ParityShards: 1, ShardSize: 16 << 10}

func (s *site) remove(paths ...string) {
	s.t.Helper()
	_, err := s.Remove(s.t.Context(), paths, RemoveOptions{Watch: s.watch(), Recursive: true})
	s.expect(nil, err)
}

func (s *site) tryRename(ctx context.Context, from, to string) error {
	_, err := s.Move(ctx, []string{from}, to, MoveOptions{Watch: s.watch(), AsName: true})
	return err
}

func (s *site) rename(from, to string) {
	s.t.Helper()
	s.expect(nil, s.tryRename(s.t.Context(), from, to))
}

func (s *site) tryUndelete(path string, opts UndeleteOptions) error {
	opts.Watch = s.watch()
	_, err := s.Undelete(s.t.Context(), []string{path}, opts)
	return err
}

func (s *site) collect(opts CollectOptions) CollectSummary {
	s.t.Helper()
	opts.Watch = s.watch()
	summary, err := s.Collect(s.t.Context(), opts)
	s.expect(nil, err)
	return summary
}

func (s *site) trash() (all []Trashed) {
	must(s.t, s.ListTrash(s.t.Context(), []string{"/"}, ListOptions{}, func(t Trashed) error { all = append(all, t); return nil }))
	return all
}

// contents checks the archive, and returns every file in it.
func (s *site) contents() map[string]string {
	s.t.Helper()
	checked, err := s.Check(s.t.Context(), s.watch())
	if s.expect(nil, err); len(s.saw(report.EventWarning)) > 0 {
		s.t.Fatalf("the check found %+v: %v", checked, s.events)
	}
	all := map[string]string{}
	must(s.t, s.List(s.t.Context(), []string{"/"}, ListOptions{Recursive: true}, func(info Info) (err error) {
		if info.Type == TypeFile {
			var data []byte
			data, err = s.cat(info.Path)
			all[info.Path] = string(data)
		}
		return err
	}))
	return all
}

func (s *site) expectContents(want map[string]string) {
	s.t.Helper()
	if got := s.contents(); !maps.Equal(got, want) {
		s.t.Fatalf("the archive has %q, or other bytes, where it should have %q", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
}

func (s *site) shardBytes() (n int64) {
	for _, name := range s.files("archive/disks") {
		if info, err := os.Stat(s.at("archive/disks/" + name)); err == nil && !strings.HasSuffix(name, "label") {
			n += info.Size()
		}
	}
	return n
}

// expectEmptiable removes everything, and checks that all the room comes back.
func (s *site) expectEmptiable() {
	s.t.Helper()
	_, err := s.Remove(s.t.Context(), []string{"/*"}, RemoveOptions{Recursive: true, Force: true})
	must(s.t, err)
	s.collect(CollectOptions{EmptyTrash: true, Unclaimed: true})
	// A stripe that was never live keeps its dead record for a while.
	records := slices.DeleteFunc(s.records(), func(r *catalog.Stripe) bool { return r.State == catalog.Dead && r.Writer != catalog.ID{} })
	if n := s.shardBytes(); n != 0 || len(records) != 0 {
		s.t.Fatalf("%d bytes of shards and %d records are left", n, len(records))
	}
	for partition, err := range s.table.Partitions(s.t.Context(), "f/") {
		s.t.Fatalf("the list %s is left, %v", partition, err)
	}
}

func TestTheTrash(t *testing.T) {
	s := newSite(t, tiny, 4)
	first, inner := s.write("src/f", 100), s.write("src/d/e/inner", 200)
	s.put("src")
	second := s.write("src/f", 101)
	s.put("src")
	s.remove("/src/d")
	if trash := s.trash(); len(trash) != 2 || trash[0].Path != "/src/d" || trash[1].Size != 100 || s.status().LogicalBytes != 101 {
		t.Fatalf("the trash has %+v", trash)
	}
	if freed := s.collect(CollectOptions{}); freed.Destroyed != 0 {
		t.Errorf("before its time, gc did %+v", freed)
	}
	s.expect(ErrPartial, s.tryUndelete("/src/f", UndeleteOptions{}))
	s.expect(nil, s.tryUndelete("/src/d/e/in*", UndeleteOptions{}))
	s.expect(nil, s.tryUndelete("/src/f", UndeleteOptions{Overwrite: true}))
	s.expect(nil, s.tryUndelete("/src/f", UndeleteOptions{As: "/second", ID: s.trash()[1].ID}))
	want := map[string]string{"/src/f": string(first), "/second": string(second), "/src/d/e/inner": string(inner)}
	s.expectContents(want)

	s.config.TrashTime.Duration = time.Nanosecond
	if freed := s.collect(CollectOptions{}); freed.Destroyed != 1 || len(s.trash()) != 0 {
		t.Errorf("after its time, gc did %+v", freed)
	}
	s.expectContents(want)
	s.expectEmptiable()
}

func TestAVersionSortsAfterTheOneThatItReplaces(t *testing.T) {
	mine := catalog.FirstVersion()
	theirs := &catalog.Entry{Version: catalog.Version{0x7f}} // from a clock that is far ahead
	if next := mine.After(theirs); bytes.Compare(next[:], theirs.Version[:]) <= 0 || mine.After(nil) != mine.Next() {
		t.Errorf("after %x comes %x", theirs.Version, next)
	}
}

func TestRepackKeepsTreesAsTheyWere(t *testing.T) {
	s := newSite(t, small, 6)
	treetest.Tricky(t, s.at("src"))
	for _, name := range slices.Concat([]string{""}, s.files("src")) {
		if len(name) < 100 && !strings.Contains(name, "frozen") {
			s.write("src/"+name+".junk", 300_000)
		}
	}
	s.put("src")
	for _, name := range s.files("src") {
		if strings.HasSuffix(name, ".junk") {
			s.remove("/src/" + name)
		}
	}
	s.get("/src", "before", GetOptions{})
	stored := s.shardBytes()
	planned := s.collect(CollectOptions{EmptyTrash: true, DryRun: true})
	if s.shardBytes() != stored || len(s.trash()) == 0 {
		t.Fatal("a dry run changed something")
	}
	did := s.collect(CollectOptions{EmptyTrash: true})
	if did != planned || did.Repacked < 5 || s.shardBytes() > stored/3 || s.collect(CollectOptions{}).FreedShards != 0 {
		t.Errorf("gc planned %+v and did %+v, leaving %d of %d bytes", planned, did, s.shardBytes(), stored)
	}
	s.get("/src", "after", GetOptions{})
	treetest.Same(t, s.at("before/src"), s.at("after/src"))
	_, err := s.Check(t.Context(), s.watch())
	s.expect(nil, err)

	s.loseCatalog(RebuildOptions{}, nil)
	s.get("/src", "rebuilt", GetOptions{})
	treetest.Same(t, s.at("before/src"), s.at("rebuilt/src"))
	s.expectEmptiable()
}

func TestReadsFollowARepack(t *testing.T) {
	for _, how := range []string{"get", "cat"} {
		s := newSite(t, small, 6)
		data := s.write("src/a", 1000)
		s.write("src/b", 400_000)
		s.put("src")
		s.remove("/src/b")
		other := s.another(0, nil)
		var once sync.Once
		s.shards.beforeRead = func(store.ShardName) (err error) {
			once.Do(func() { _, err = other.Collect(t.Context(), CollectOptions{EmptyTrash: true}) })
			return err
		}
		got, err := []byte(nil), error(nil)
		if how == "cat" {
			got, err = s.cat("/src/a")
		} else if summary := s.get("/src", "out", GetOptions{}); summary.DamagedShards == 0 {
			got = s.read("out/src/a")
		}
		if err = errors.Join(err, other.Close()); err != nil || !bytes.Equal(got, data) || s.shardBytes() > 100_000 {
			t.Errorf("%s: %v, with %d bytes stored", how, err, s.shardBytes())
		}
	}
}

func TestAnErrorStopsAllDeletion(t *testing.T) {
	for _, prefix := range []string{"d/", "f/"} {
		s := newSite(t, tiny, 4)
		s.write("src/keep/large", 100_000)
		s.write("junk", 100_000)
		s.put("src")
		s.put("junk")
		s.remove("/junk")
		kept, err := s.resolver().resolve(t.Context(), "/src/keep/large")
		must(t, err)
		trail, err := s.trailTo(t.Context(), "/src/keep")
		must(t, err)
		partition := prefix + map[string]string{"d/": trail[2].Entry.Dir.String() + "/", "f/": kept.entry.List.String() + "/0"}[prefix]
		rows, err := s.table.Scan(t.Context(), partition, nil, nil)
		must(t, err)
		last := rows[len(rows)-1]
		last.Value[len(last.Value)-1]++
		_, err = s.table.Apply(t.Context(), store.Batch{Partition: partition, Set: []store.Row{last}})
		must(t, err)

		stored := s.shardBytes()
		_, err = s.Collect(t.Context(), CollectOptions{EmptyTrash: true, Unclaimed: true})
		if _, checkErr := s.Check(t.Context(), report.Watch{}); !errors.Is(err, ErrLost) || !errors.Is(checkErr, ErrLost) || s.shardBytes() != stored || len(s.trash()) != 1 {
			t.Errorf("with damage in %s, gc gave %v and left %d of %d bytes; the check gave %v", partition, err, s.shardBytes(), stored, checkErr)
		}
	}
}

func TestGCComesBackForDisksThatWereDown(t *testing.T) {
	s := newSite(t, tiny, 4)
	s.write("f", 100_000)
	s.put("f")
	s.remove("/f")
	must(t, os.Rename(s.at("archive/disks/002"), s.at("away")))
	s.restart(0, nil)
	s.collect(CollectOptions{EmptyTrash: true})
	must(t, os.Rename(s.at("away"), s.at("archive/disks/002")))
	s.restart(0, nil)
	if did := s.collect(CollectOptions{}); did.FreedShards == 0 || s.shardBytes() != 0 || len(s.records()) != 0 {
		t.Errorf("gc did %+v, and left %d bytes", did, s.shardBytes())
	}
}

func TestGCSparesARunningPut(t *testing.T) {
	defer func(term time.Duration) { leaseTerm = term }(leaseTerm)
	leaseTerm = time.Minute
	s := newSite(t, tiny, 4)
	s.write("src/f", 1000)
	other := s.another(0, nil)
	defer other.Close()
	var once sync.Once
	s.shards.beforeWrite = func() (err error) {
		once.Do(func() { _, err = other.Collect(t.Context(), CollectOptions{EmptyTrash: true, Unclaimed: true}) })
		return err
	}
	s.put("src")
	s.roundTrip()
}

func TestQuotasAndLifetimes(t *testing.T) {
	s := newSite(t, tiny, 4)
	limit := func(path string, terms Terms) {
		_, err := s.SetTerms(t.Context(), path, func(t *Terms) { *t = terms })
		must(t, err)
	}
	refused := func(err error, words string) {
		t.Helper()
		if err == nil || !strings.Contains(fmt.Sprint(err, s.events), words) {
			t.Fatalf("got %v and %v, want %q", err, s.events, words)
		}
	}
	s.write("src/sub/a", 600)
	s.write("big", 500)
	s.put("src")
	s.put("big")
	limit("/src", Terms{Bytes: 1000, Files: 2})
	s.write("src/sub/a", 900) // in place of the first
	s.write("src/sub/b", 101)
	_, err := s.tryPut(t.Context(), "src", PutOptions{})
	refused(err, "over quota: /src may have 1000 B, has 900 B")
	s.write("src/sub/b", 100)
	s.put("src")
	s.write("src/c", 0)
	_, err = s.tryPut(t.Context(), "src", PutOptions{Force: true})
	refused(err, "may have 2 files")
	s.remove("/src/sub/b")
	refused(s.tryRename(t.Context(), "/big", "/src/sub/big"), "over quota")
	_, err = s.PutStream(t.Context(), strings.NewReader(strings.Repeat("x", 101)), "/src/piped", PutOptions{})
	refused(err, "over quota")
	s.rename("/src/sub/a", "/src/a")

	limit("/src", Terms{Ends: time.Now().Add(time.Hour)})
	if did := s.collect(CollectOptions{}); did.Ended != 0 || !slices.Equal(s.saw(report.EventWarning), []string{"src"}) {
		t.Errorf("an hour before the end, gc did %+v and said %v", did, s.events)
	}
	want := s.contents()
	limit("/src", Terms{Ends: time.Now().Add(-time.Second)})
	_, err = s.tryPut(t.Context(), "src", PutOptions{})
	refused(err, "the lifetime of /src ended")
	if did := s.collect(CollectOptions{}); did.Ended != 1 || len(s.contents()) != 1 {
		t.Errorf("after the end, gc did %+v", did)
	}
	s.expect(nil, s.tryUndelete("/src", UndeleteOptions{}))
	s.collect(CollectOptions{})
	s.expectContents(want)
}

func TestLargeDirectoriesAreMovedAndPurged(t *testing.T) {
	s := newSite(t, small, 6)
	pad := map[string][]byte{"user.pad": make([]byte, 200<<10)}
	must(t, s.Mkdir(t.Context(), "/d/sub"))
	trail, err := s.trailTo(t.Context(), "/d/sub")
	must(t, err)
	for batch := range 2 { // the second finds the bucket due to split
		var items []catalog.Item
		for i := range 170 - 169*batch {
			e := s.user.NewEntry(catalog.Root(), fmt.Sprint(batch, "-", i), 0o100644)
			e.Xattrs, e.Origin = pad, trail[2].Entry.Origin
			items = append(items, catalog.Item{Dir: trail[1].Entry.Dir, Entry: e})
		}
		must(t, s.catalog.Restore(t.Context(), items, nil))
	}
	partitions := func() (n int) {
		for _, err := range s.table.Partitions(t.Context(), "d/"+trail[1].Entry.Dir.String()) {
			must(t, err)
			n++
		}
		return n
	}
	s.rename("/d/0-5", "/d/sub/five")
	s.remove("/d/0-6")
	s.expect(nil, s.tryUndelete("/d/0-6", UndeleteOptions{}))
	if status := s.status(); partitions() != 17 || status.Files != 171 || status.Dirs != 2 {
		t.Fatalf("in %d partitions the status is %+v", partitions(), status)
	}
	if s.expectEmptiable(); partitions() != 1 {
		t.Errorf("%d partitions are left", partitions())
	}
}
