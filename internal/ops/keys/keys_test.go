package keys_test

import (
	"errors"
	"os"
	"strings"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/config"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/health"
	"nlda/internal/ops/keys"
	"nlda/internal/ops/rebuild"
	"nlda/internal/stripes/revision"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

// keyLines splits the keyring into its header and the lines that hold keys.
func keyLines(s *archivetest.Site) (head string, keys []string) {
	for line := range strings.Lines(string(s.Read("archive/keyring"))) {
		if strings.HasPrefix(line, "key ") {
			keys = append(keys, line)
		} else {
			head += line
		}
	}
	return head, keys
}

func setKeyring(s *archivetest.Site, head string, keys ...string) {
	s.Offline(func() error { return os.WriteFile(s.At("archive/keyring"), []byte(head+strings.Join(keys, "")), 0o600) })
}

// forgetKeyList leaves the catalog as release 1 would have.
func forgetKeyList(s *archivetest.Site) {
	for _, key := range []string{"keys", "keys~"} {
		s.SetRow(catalog.Row{Partition: "archive", Key: []byte(key)}, nil)
	}
}

func TestAStaleKeyringChangesNothing(t *testing.T) {
	for _, listed := range []bool{true, false} {
		s := archivetest.NewQuick(t, archivetest.Tiny, 4)
		s.Write("src/old", 100)
		s.Put("src")
		s.Rotate()
		s.Rotate()
		if !listed {
			s.Put("src/old")
			forgetKeyList(s)
		}
		head, lines := keyLines(s)
		first, want := s.Stripes().Ring.Keys()[0].String(), s.Contents()
		setKeyring(s, head, lines[:2]...)

		s.Expect(fault.Denied, archivetest.Err(keys.Rotate(t.Context(), s.Handle, keys.Options{})))
		s.Expect(fault.Denied, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, report.Watch{})))
		s.Expect(fault.Denied, archivetest.Err(keys.Reseal(t.Context(), s.Handle, report.Watch{})))
		if _, now := keyLines(s); keys.Retire(t.Context(), s.Handle, first, keys.Options{}) == nil || len(now) != 2 {
			t.Errorf("the keyring has %d keys", len(now))
		}
		if probe, err := health.RunProbe(t.Context(), s.Handle); listed {
			if s.RoundTrip(); err != nil || probe.KeyringErr == nil {
				t.Errorf("the probe gives %v, %v", probe.KeyringErr, err)
			}
		}
		setKeyring(s, head, lines...)
		s.Rotate()
		s.ExpectContents(want)
	}
}

func TestAKeyFromARotationThatLostARaceSealsNothing(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	losers := s.Stripes().Ring.Rotated().Marshal()
	s.Rotate()
	s.Rotate() // which seals the list with a key that the loser lacks
	head, lines := keyLines(s)
	setKeyring(s, string(losers))
	data := s.Write("src/f", 100)
	s.Put("src")
	setKeyring(s, head, lines...)
	s.ExpectContents(map[string]string{"/src/f": string(data)})
}

func TestTheOrderOfAKeyringDoesNotMatter(t *testing.T) {
	for _, listed := range []bool{true, false} {
		s := archivetest.NewQuick(t, archivetest.Tiny, 4)
		s.Write("src/f", 100_000)
		s.Put("src")
		s.Rotate()
		head, lines := keyLines(s)
		newest := s.Stripes().Ring.Current()
		setKeyring(s, head, lines[1], lines[0])
		s.Expect(fault.Invalid, keys.Retire(t.Context(), s.Handle, newest.String(), keys.Options{}))
		treetest.Must(t, archivetest.ResealAndRetire(t.Context(), s))
		if !listed {
			forgetKeyList(s)
		}

		// The retired key comes back from a backup, as the last line. A read that finds a defect then rewrites a record.
		setKeyring(s, head, lines[1], lines[0])
		for _, record := range s.Records() {
			s.Harm("missing", record, 0, 0)
		}
		s.RoundTrip()
		s.Write("src/g", 100)
		s.Put("src")
		s.Collect(gc.Options{EmptyTrash: true, Unclaimed: true})
		if current := s.Stripes().Ring.Current(); current != newest {
			t.Errorf("key %s seals, not %s", current, newest)
		}
		setKeyring(s, head, lines[1])
		s.Collect(gc.Options{Unclaimed: true})
		s.RoundTrip()
	}
}

func TestAKeyIsNotRetiredOnTheCatalogsWordAlone(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	early := s.Another(0, nil)
	defer early.Close()
	first := s.Stripes().Ring.Current().String()
	s.Rotate()
	s.Expect(nil, archivetest.Err(keys.Reseal(t.Context(), s.Handle, report.Watch{})))
	s.BackUp("backup")
	s.Write("f", 100)
	early.Stripes().Ring.Follow(nil)
	early.Stripes().Catalog = s.Catalog()
	u, err := early.Packer().Begin(t.Context(), 1000)
	treetest.Must(t, err)
	var trailer catalog.Trailer
	trailer.Add(catalog.Recovery{Dir: "/", Entry: s.User().NewEntry(catalog.Root(), "f", 0o100644)})
	treetest.Must(t, u.Finish(&trailer))
	treetest.Must(t, u.Write(t.Context(), catalog.ID{}, func(error) {}))
	s.RestoreBackup("backup")
	s.Expect(revision.ErrOutdated, keys.Retire(t.Context(), s.Handle, first, keys.Options{}))
}

func TestTheListOfKeysFollowsAMergeAndARebuild(t *testing.T) {
	s := archivetest.NewChangeable(t)
	s.Rotate()
	s.Expect(nil, archivetest.Err(keys.Reseal(t.Context(), s.Handle, report.Watch{})))
	s.BackUp("backup")
	treetest.Must(t, archivetest.ResealAndRetire(t.Context(), s))
	s.RestoreBackup("backup")
	s.Merge()
	s.Rotate()
	s.Put("new")

	head, lines := keyLines(s)
	newest := s.Stripes().Ring.Current()
	treetest.Must(t, errors.Join(s.Close(), os.RemoveAll(s.At("archive/catalog"))))
	for _, try := range []struct {
		keys []string
		want error
	}{{lines[:1], fault.Denied}, {lines, nil}} {
		treetest.Must(t, os.WriteFile(s.At("archive/keyring"), []byte(head+strings.Join(try.keys, "")), 0o600))
		s.Expect(try.want, archivetest.Err(s.Rebuild(rebuild.Options{})))
	}
	if s.Restart(0, nil); s.Stripes().Ring.Current() != newest {
		t.Errorf("key %s seals, not %s", s.Stripes().Ring.Current(), newest)
	}
}

func TestKeys(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/old", 60_000)
	s.Put("src")
	early := s.Another(0, nil) // which has to pick up the new key by itself
	defer early.Close()
	first := s.Stripes().Ring.Current().String()
	s.Expect(fault.Invalid, keys.Retire(t.Context(), s.Handle, first, keys.Options{}))
	s.Rotate()
	s.Write("src/new", 60_000)
	s.Put("src")
	early.RoundTrip()
	if all, err := keys.List(t.Context(), s.Handle); err != nil || len(all) != 2 || all[0].Stripes != 3 || !all[1].Current || all[1].Stripes != 3 {
		t.Fatalf("the keys are %+v, %v", all, err)
	}
	if err := keys.Retire(t.Context(), s.Handle, first, keys.Options{}); err == nil || !strings.Contains(err.Error(), "still seals 3 stripes") {
		t.Fatalf("retiring a key in use: %v", err)
	}

	// From here on the keyring is behind commands.
	text := strings.Replace(string(s.Read("archive/fta.toml")), `keyring = "keyring"`, `keyring_command = "cat vault"`+"\n"+`keyring_write_command = "cat >vault"`, 1)
	treetest.Write(t, s.At("archive/"+config.FileName), []byte(text))
	treetest.Must(t, os.Rename(s.At("archive/keyring"), s.At("archive/vault")))
	s.Restart(0, nil)
	_, err := s.Catalog().LockKeyring(t.Context(), false) // as by a rotation that is slow, or dead
	treetest.Must(t, err)
	_, err = keys.Rotate(t.Context(), s.Handle, keys.Options{})
	s.Expect(fault.Unavailable, err)
	_, err = keys.Rotate(t.Context(), s.Handle, keys.Options{Force: true})
	treetest.Must(t, err)
	s.Restart(0, nil)
	treetest.Must(t, archivetest.ResealAndRetire(t.Context(), s))
	if strings.Contains(string(s.Read("archive/vault")), first) {
		t.Error("the retired key is still in the keyring")
	}
	s.LoseCatalog(rebuild.Options{}, nil)
	s.RoundTrip()
}
