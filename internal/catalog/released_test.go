package catalog_test

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/catalog/daemonstore"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/catalog/keystate"
	"nlda/internal/catalog/lease"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/jobs"
	"nlda/internal/store"
	"nlda/internal/store/sqltable"
)

// Release 1 wrote this archive, through scripts/make-rows-fixture. Its own decoders wrote the list of what the rows mean.
// Neither file may change, except that the list follows when a Go field gets a new name.
const (
	releasedArchive = "../../cmd/fta/testdata/every-row-1.tar.gz"
	releasedValues  = "testdata/every-row-1.txt"
)

var recordRows = flag.Bool("record-rows", false, "write "+releasedValues+", in a checkout of the release that made the archive")

// releasedRow is a row of the fixture, with its kind as docs/format.md has it. The value is a record, or bytes if it is not sealed.
type releasedRow struct {
	kind, partition string
	key             []byte
	value           any
}

func (r releasedRow) String() string {
	return fmt.Sprintf("%s %s %x %s", r.kind, r.partition, r.key, spell(reflect.ValueOf(r.value)))
}

// spell writes out a value. It leaves out the fields that are zero, so a field that a later release adds changes nothing.
func spell(v reflect.Value) string {
	var parts []string
	switch v.Kind() {
	case reflect.Pointer:
		return spell(v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			if field := v.Type().Field(i); field.IsExported() && !v.Field(i).IsZero() {
				parts = append(parts, field.Name+":"+spell(v.Field(i)))
			}
		}
		return "{" + strings.Join(parts, " ") + "}"
	case reflect.Map:
		for key, value := range v.Seq2() {
			parts = append(parts, spell(key)+":"+spell(value))
		}
		slices.Sort(parts)
		return "{" + strings.Join(parts, " ") + "}"
	case reflect.Slice, reflect.Array:
		for _, element := range v.Seq2() {
			if element.Kind() == reflect.Uint8 {
				parts = append(parts, fmt.Sprintf("%02x", element.Uint()))
			} else {
				parts = append(parts, " "+spell(element))
			}
		}
		return "[" + strings.TrimSpace(strings.Join(parts, "")) + "]"
	case reflect.String:
		return fmt.Sprintf("%q", v.String())
	case reflect.Bool:
		return fmt.Sprint(v.Bool())
	default:
		return fmt.Sprintf("%d", v.Interface())
	}
}

func openAs[T any, P encoding.RecordOf[T]](box *cryptex.Box, place, sealed []byte) (any, error) {
	return encoding.Unseal[T, P](box, place, sealed)
}

func openPlain(_ *cryptex.Box, _, value []byte) (any, error) { return value, nil }

// rowKinds has the table of rows in docs/format.md. A row is of the first kind whose partition and key it starts with.
var rowKinds = []struct {
	kind, partition, key string
	open                 func(box *cryptex.Box, place, value []byte) (any, error)
}{
	{"format", "archive", "format", openPlain},
	{"secret", "archive", "secret", openAs[keystate.SecretRecord]},
	{"retired", "archive", "retired", openAs[keystate.RetiredRecord]},
	{"root", "archive", "root", openAs[catalog.RootRecord]},
	{"move", "archive", "move", openAs[catalog.MoveRecord]},
	{"rebuilding", "archive", "rebuilding", openPlain},
	{"lock", "keyring", "lock", openPlain},
	{"disk", "disks", "", openAs[catalog.DiskRecord]},
	{"scrub", "scrub", "checksums", openAs[catalog.ScrubState]},
	{"deep-scrub", "scrub", "deep", openAs[catalog.ScrubState]},
	{"lease", "l/*", "", openAs[lease.Record]},
	{"open-job", "jobs", "a", openAs[jobstore.Job]},
	{"ended-job", "jobs", "z", openAs[jobstore.Job]},
	{"order", "j/*/o*", "", openAs[jobs.Order]},
	{"names", "j/*/n*", "", openAs[jobstore.Names]},
	{"unit", "j/*/u*", "", openAs[jobstore.Unit]},
	{"log", "j/*/l*", "", openAs[jobstore.Log]},
	{"mover", "movers", "", openAs[daemonstore.Heartbeat]},
	{"attempt", "attempts", "", openPlain},
	{"chore", "chores", "", openAs[daemonstore.TaskRecord]},
	{"reporter", "monitor", "reporter", openAs[daemonstore.ReporterRecord]},
	{"sweep", "monitor", "sweep", openAs[daemonstore.Sweep]},
	{"stripe", "s/*", "", openAs[catalog.Stripe]},
	{"head", "d/*/*", "H", openAs[catalog.Head]},
	{"entry", "d/*/*", "e", openAs[catalog.Entry]},
	{"subdirectory", "d/*/*", "d", openAs[catalog.Entry]},
	{"checkpoint", "d/*/*", "p", openAs[catalog.Entry]},
	{"trash", "d/*/*", "t", openAs[catalog.Entry]},
	{"piece", "f/*/*", "", openAs[catalog.Piece]},
}

func openReleasedRow(ring *cryptex.Keyring, partition string, row store.Row) (releasedRow, error) {
	scope, place := partition, row.Key
	if strings.HasPrefix(partition, "d/") || strings.HasPrefix(partition, "f/") {
		scope = partition[:strings.LastIndexByte(partition, '/')]
	}
	for _, k := range rowKinds {
		if in, _ := filepath.Match(k.partition, partition); !in || !bytes.HasPrefix(row.Key, []byte(k.key)) {
			continue
		}
		if k.kind == "head" {
			place = []byte("H" + partition[len(scope)+1:])
		}
		value, err := k.open(ring.Box(scope), place, row.Value)
		return releasedRow{k.kind, partition, row.Key, value}, err
	}
	return releasedRow{}, fmt.Errorf("the row %x of %s is of no known kind", row.Key, partition)
}

// releasedRows returns all rows of the fixture's catalog, and those of the partition "archive" in the one that is being rebuilt.
func releasedRows(t *testing.T) (rows []releasedRow) {
	dir := t.TempDir()
	treetest.Must(t, exec.CommandContext(t.Context(), "tar", "-C", dir, "-xf", releasedArchive, "--no-same-owner", "archive").Run())
	text, err := os.ReadFile(filepath.Join(dir, "archive/keyring"))
	treetest.Must(t, err)
	ring, err := cryptex.ParseKeyring(text)
	treetest.Must(t, err)
	for name, prefix := range map[string]string{"catalog": "", "rebuilding": "archive"} {
		table, err := sqltable.Open(filepath.Join(dir, "archive", name), time.Minute)
		treetest.Must(t, err)
		defer table.Close()
		for partition, err := range table.Partitions(t.Context(), prefix) {
			treetest.Must(t, err)
			for row, err := range store.Rows(t.Context(), table, partition, nil, nil) {
				treetest.Must(t, err)
				opened, err := openReleasedRow(ring, partition, row)
				if err != nil {
					t.Fatalf("the row %x of %s: %v", row.Key, partition, err)
				}
				rows = append(rows, opened)
			}
		}
	}
	return rows
}

func TestRelease1RowsMeanWhatTheyDid(t *testing.T) {
	var got []string
	for _, row := range releasedRows(t) {
		got = append(got, row.String()+"\n")
	}
	slices.Sort(got)
	if *recordRows {
		treetest.Write(t, releasedValues, []byte(strings.Join(got, "")))
	}
	text, err := os.ReadFile(releasedValues)
	treetest.Must(t, err)
	want := slices.Collect(strings.Lines(string(text)))
	if len(got) != len(want) {
		t.Fatalf("there are %d rows, and release 1 saw %d", len(got), len(want))
	}
	for i := range got {
		if got[i] != want[i] {
			t.Errorf("a row reads as\n%sbut release 1 meant\n%s", got[i], want[i])
		}
	}
}

func TestRelease1FixtureHasEveryKindOfRow(t *testing.T) {
	missing := map[string]bool{}
	for _, k := range rowKinds {
		missing[k.kind] = true
	}
	variants := map[string]func(releasedRow) bool{
		"a key that is gone":    where(func(r *keystate.RetiredRecord) bool { return len(r.Gone) > 0 }),
		"a draining disk":       where(func(r *catalog.DiskRecord) bool { return r.Mark == catalog.Draining }),
		"a lost disk":           where(func(r *catalog.DiskRecord) bool { return r.Mark == catalog.Lost }),
		"an unfinished scrub":   where(func(s *catalog.ScrubState) bool { return s.Began != 0 }),
		"a split head":          where(func(h *catalog.Head) bool { return h.State == catalog.Split }),
		"a closed head":         where(func(h *catalog.Head) bool { return h.State == catalog.Closed }),
		"a directory's terms":   where(func(e *catalog.Entry) bool { return e.Terms != catalog.Terms{} }),
		"a part":                where(func(e *catalog.Entry) bool { return e.Progress != nil && e.Progress.Start > 0 }),
		"a half-done put":       where(func(j *jobstore.Job) bool { return !j.Get && len(j.Claims) > 0 && j.Counts.Bytes > 0 }),
		"a half-done get":       where(func(j *jobstore.Job) bool { return j.Get && len(j.Claims) > 0 && j.Counts.Bytes > 0 }),
		"a failed job":          where(func(j *jobstore.Job) bool { return j.Err != "" }),
		"a unit of a put":       where(func(u *jobstore.Unit) bool { return len(u.Groups) > 0 }),
		"a unit of a get":       where(func(u *jobstore.Unit) bool { return len(u.Files) > 0 }),
		"a range of a put":      where(func(u *jobstore.Unit) bool { return u.Range != nil && u.Range.Temp == "" }),
		"a range of a get":      where(func(u *jobstore.Unit) bool { return u.Range != nil && u.Range.Temp != "" }),
		"a unit with a receipt": where(func(u *jobstore.Unit) bool { return len(u.Receipts) > 0 }),
		"a mover at work":       where(func(m *daemonstore.Heartbeat) bool { return len(m.Steps) > 0 }),
	}
	for _, row := range releasedRows(t) {
		delete(missing, row.kind)
		maps.DeleteFunc(variants, func(_ string, is func(releasedRow) bool) bool { return is(row) })
	}
	if len(missing)+len(variants) > 0 {
		t.Errorf("the fixture lacks %q and %q", slices.Sorted(maps.Keys(missing)), slices.Sorted(maps.Keys(variants)))
	}
}

func where[T any](holds func(*T) bool) func(releasedRow) bool {
	return func(row releasedRow) bool {
		record, is := row.value.(*T)
		return is && holds(record)
	}
}
