package dirstore

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/internal/store/storetest"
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
	for archive, want := range map[string][3]store.DiskState{"archive": {store.Down, store.Down, store.Up}, "another": {store.Down, store.Down, store.Down}} {
		survey, err := Open(OS{}, archive, disks).Survey(t.Context())
		treetest.Must(t, err)
		if seen := survey.Disks(); [3]store.DiskState{seen[0].State, seen[1].State, seen[2].State} != want {
			t.Errorf("%s: Disks = %+v", archive, seen)
		}
	}
}
