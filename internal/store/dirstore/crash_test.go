package dirstore

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
)

type countingFS struct {
	OS
	dirSyncs *int
}

func (c countingFS) SyncDir(path string) error {
	*c.dirSyncs++
	return c.OS.SyncDir(path)
}

// The kernel shuts a real file system down without a flush, as a loss of power would, after each write.
func TestAShardOutlastsALossOfPower(t *testing.T) {
	for name, c := range map[string]struct {
		mkfs, options string
		dirSyncs      int
	}{
		"XFS": {"mkfs.xfs -q", "nouuid", 0}, "Ext4": {"mkfs.ext4 -q", "rw", 0}, "Ext4FastCommit": {"mkfs.ext4 -q -O fast_commit", "rw", 0},
		"Ext4WithoutJournal": {"mkfs.ext4 -q -O ^has_journal", "rw", 2},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			run := func(line string) error {
				cmd := exec.Command("sh", "-ec", line)
				cmd.Dir, cmd.Stderr = dir, t.Output()
				return cmd.Run()
			}
			// Each mount is of a new copy, since another test's mount namespace may keep the last one alive.
			mount := "cp image copy; mv copy image; mount -o loop," + c.options + " image mnt"
			cephtest.Need(t, "root, loop devices, and the packages e2fsprogs and xfsprogs", run("mkdir mnt; truncate -s 320M image; "+c.mkfs+" image; "+mount))
			defer func() { treetest.Must(t, run("umount mnt")) }()
			disk := Disk{"0", filepath.Join(dir, "mnt/disk"), "host", 1}
			treetest.Must(t, Format("archive", disk))
			lost := false // which shows that the power was really cut
			for i := range byte(3) {
				dirSyncs, name, data := 0, store.ShardName{Stripe: [16]byte{i}}, treetest.Bytes(name, 100_000)
				at, err := Open(countingFS{dirSyncs: &dirSyncs}, "archive", []Disk{disk}).Write(t.Context(), disk.ID, name, data)
				if err != nil || dirSyncs != c.dirSyncs {
					t.Fatalf("a write syncs %d directories: %v", dirSyncs, err)
				}
				unsynced := filepath.Join(disk.Path, strings.Repeat("x", 1+int(i)))
				treetest.Must(t, errors.Join(os.WriteFile(unsynced, data, 0o644), cutPower(disk.Path), run("umount mnt; "+mount)))
				kept, _ := os.ReadFile(unsynced) // which may be missing
				lost = lost || !bytes.Equal(kept, data)
				got := make([]byte, len(data))
				if _, err := Open(OS{}, "archive", []Disk{disk}).Read(t.Context(), at, name, 0, got); err != nil || !bytes.Equal(got, data) {
					t.Fatalf("the shard is lost: %v", err)
				}
			}
			if !lost {
				t.Error("the files that were not synced have lasted too")
			}
		})
	}
}

func cutPower(path string) error {
	const shutDown, withoutFlush = 0x8004587d, 2 // the same for XFS and ext4
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(unix.IoctlSetPointerInt(int(f.Fd()), shutDown, withoutFlush), f.Close())
}
