package dirstore

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"nlda/internal/store"
	"nlda/internal/store/storetest"
	"nlda/internal/treetest"
)

func newDisks(t *testing.T) (disks []Disk) {
	dir := t.TempDir()
	for i := range 3 {
		id := fmt.Sprint(i)
		disks = append(disks, Disk{store.DiskID(id), filepath.Join(dir, id), "host", 1})
		treetest.Must(t, Format("archive", disks[i]))
	}
	return disks
}

func TestConformance(t *testing.T) {
	storetest.Shards(t, func(t *testing.T) storetest.ShardsFixture {
		disks := newDisks(t)
		return storetest.ShardsFixture{
			Open: func() store.Shards { return Open(OS{}, "archive", disks) },
			// As when it is unmounted: an empty directory is left.
			TakeDown: func(id store.DiskID) func() {
				path := filepath.Join(filepath.Dir(disks[0].Path), string(id))
				treetest.Must(t, errors.Join(os.Rename(path, path+".away"), os.Mkdir(path, 0o755)))
				return func() { treetest.Must(t, errors.Join(os.Remove(path), os.Rename(path+".away", path))) }
			},
		}
	})
}

func TestSwappedAndForeignDisksAreDown(t *testing.T) {
	disks := newDisks(t)
	disks[0].Path, disks[1].Path = disks[1].Path, disks[0].Path
	for archive, want := range map[string][3]bool{"archive": {false, false, true}, "another": {}} {
		seen, err := Open(OS{}, archive, disks).Disks(t.Context())
		if err != nil || [3]bool{seen[0].Up, seen[1].Up, seen[2].Up} != want {
			t.Errorf("%s: Disks = %+v, %v", archive, seen, err)
		}
	}
}

func FuzzParseName(f *testing.F) {
	f.Add(store.ShardName{Stripe: [16]byte{0xab}, Index: 143, Copy: 7}.String())
	f.Add("label")
	f.Add("ab.999.-1")
	f.Fuzz(func(t *testing.T, file string) {
		if name, ok := parseName(file); ok != (name.String() == file) {
			t.Errorf("parseName(%q) = %s, %v", file, name, ok)
		}
	})
}
