package fta

import (
	"errors"
	"os"
	"strings"
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/stripes/stripeio"
)

// keyLines returns the keyring's lines before its keys, and those.
func (s *site) keyLines() (head string, keys []string) {
	for line := range strings.Lines(string(s.read("archive/keyring"))) {
		if strings.HasPrefix(line, "key ") {
			keys = append(keys, line)
		} else {
			head += line
		}
	}
	return head, keys
}

func (s *site) setKeyring(head string, keys ...string) {
	s.offline(func() error { return os.WriteFile(s.at("archive/keyring"), []byte(head+strings.Join(keys, "")), 0o600) })
}

// forgetKeyList leaves the catalog as release 1 would have.
func (s *site) forgetKeyList() {
	for _, key := range []string{"keys", "keys~"} {
		s.setRow(catalog.Row{Partition: "archive", Key: []byte(key)}, nil)
	}
}

func TestAStaleKeyringChangesNothing(t *testing.T) {
	for _, listed := range []bool{true, false} {
		s := quickSite(t, tiny, 4)
		s.write("src/old", 100)
		s.put("src")
		s.rotate()
		s.rotate()
		if !listed {
			s.put("src/old")
			s.forgetKeyList()
		}
		head, keys := s.keyLines()
		first, want := s.stripes.Ring.Keys()[0].String(), s.contents()
		s.setKeyring(head, keys[:2]...)

		s.expect(ErrDenied, failure(s.RotateKey(t.Context(), KeyOptions{})))
		s.expect(ErrDenied, failure(s.MendCatalog(t.Context(), report.Watch{})))
		s.expect(ErrDenied, failure(s.Reseal(t.Context(), report.Watch{})))
		if _, now := s.keyLines(); s.RetireKey(t.Context(), first, KeyOptions{}) == nil || len(now) != 2 {
			t.Errorf("the keyring has %d keys", len(now))
		}
		if probe, err := s.Probe(t.Context()); listed {
			if s.roundTrip(); err != nil || probe.KeyringErr == nil {
				t.Errorf("the probe gives %v, %v", probe.KeyringErr, err)
			}
		}
		s.setKeyring(head, keys...)
		s.rotate()
		s.expectContents(want)
	}
}

func TestTheOrderOfAKeyringDoesNotMatter(t *testing.T) {
	for _, listed := range []bool{true, false} {
		s := quickSite(t, tiny, 4)
		s.write("src/f", 100_000)
		s.put("src")
		s.rotate()
		head, keys := s.keyLines()
		newest := s.stripes.Ring.Current()
		s.setKeyring(head, keys[1], keys[0])
		s.expect(ErrInvalid, s.RetireKey(t.Context(), newest.String(), KeyOptions{}))
		must(t, resealAndRetire(t.Context(), s))
		if !listed {
			s.forgetKeyList()
		}

		// The retired key comes back from a backup, as the last line. A read that finds a defect then rewrites a record.
		s.setKeyring(head, keys[1], keys[0])
		for _, record := range s.records() {
			s.harm("missing", record, 0, 0)
		}
		s.roundTrip()
		s.write("src/g", 100)
		s.put("src")
		s.collect(CollectOptions{EmptyTrash: true, Unclaimed: true})
		if current := s.stripes.Ring.Current(); current != newest {
			t.Errorf("key %s seals, not %s", current, newest)
		}
		s.setKeyring(head, keys[1])
		s.collect(CollectOptions{Unclaimed: true})
		s.roundTrip()
	}
}

func TestAKeyIsNotRetiredOnTheCatalogsWordAlone(t *testing.T) {
	s := quickSite(t, tiny, 4)
	early := s.another(0, nil)
	defer early.Close()
	first := s.stripes.Ring.Current().String()
	s.rotate()
	s.expect(nil, failure(s.Reseal(t.Context(), report.Watch{})))
	s.backUp("backup")
	s.write("f", 100)
	early.stripes.Ring.Follow(nil)
	early.stripes.Catalog = s.catalog
	u, err := early.newUnit(t.Context(), 1000)
	must(t, err)
	var trailer catalog.Trailer
	trailer.Add(catalog.Recovery{Dir: "/", Entry: s.user.NewEntry(catalog.Root(), "f", 0o100644)})
	must(t, u.finishStream(tiny, &trailer))
	must(t, early.stripes.Write(t.Context(), stripeio.Fresh{ID: u.id}, u.buf, func(error) {}))
	s.restoreBackup("backup")
	s.expect(ErrOutdated, s.RetireKey(t.Context(), first, KeyOptions{}))
}

func TestTheListOfKeysFollowsAMergeAndARebuild(t *testing.T) {
	s := changeableSite(t)
	s.rotate()
	s.expect(nil, failure(s.Reseal(t.Context(), report.Watch{})))
	s.backUp("backup")
	must(t, resealAndRetire(t.Context(), s))
	s.restoreBackup("backup")
	s.merge()
	s.rotate()
	s.put("new")

	head, keys := s.keyLines()
	newest := s.stripes.Ring.Current()
	must(t, errors.Join(s.Close(), os.RemoveAll(s.at("archive/catalog"))))
	s.Archive = nil
	for _, try := range []struct {
		keys []string
		want error
	}{{keys[:1], ErrDenied}, {keys, nil}} {
		must(t, os.WriteFile(s.at("archive/keyring"), []byte(head+strings.Join(try.keys, "")), 0o600))
		s.expect(try.want, failure(RebuildCatalog(t.Context(), s.at("archive"), RebuildOptions{})))
	}
	if s.restart(0, nil); s.stripes.Ring.Current() != newest {
		t.Errorf("key %s seals, not %s", s.stripes.Ring.Current(), newest)
	}
}
