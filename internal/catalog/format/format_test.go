package format_test

import (
	"bytes"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/dev/recordtest"
	"nlda/stripe"
)

// largest sets every field to what takes the most room, whether or not they make sense together.
func largest() format.Recovery {
	const big = math.MaxInt64
	when := format.Time{Sec: math.MinInt64, Nsec: 999_999_999}
	piece := &format.Piece{At: big, Start: big, End: big, Extents: slices.Repeat([]format.Extent{{Offset: big, Length: big}}, 300)}
	return format.Recovery{Dir: strings.Repeat("/", 70_000), Piece: piece, Entry: &format.Entry{
		Name: strings.Repeat("n", format.MaxName), Mode: 1 << 31, UID: 1 << 31, GID: 1 << 31, MTime: when, Source: format.Stamp{Inode: big, CTime: when},
		Xattrs: map[string][]byte{strings.Repeat("x", 255): make([]byte, 65536)}, Linked: true, Dir: format.ID{1}, Target: strings.Repeat("t", 4095),
		Size: big, Holes: big, SHA256: make([]byte, 32), List: format.ID{1}, Pieces: big, Progress: &format.Progress{End: big, Hash: make([]byte, 108)},
		Trashed: big, Tag: [8]byte{1}, Purging: true, Terms: format.Terms{Bytes: big, Files: big, Ends: big}, Given: format.Given{Mode: 1 << 31, GID: 1 << 31},
	}}
}

func TestRecoveryBoundHolds(t *testing.T) {
	r := largest()
	if got, bound := len(encoding.Encode(&r)), format.RecoveryBound(r.Entry)+len(r.Dir)+len(r.Piece.Extents)*format.ExtentBound; got > bound {
		t.Errorf("a record of %d bytes has the bound %d", got, bound)
	}
}

func TestEntriesThatCouldMisleadAreRefused(t *testing.T) {
	if e, _, err := format.UnmarshalEntry(recordtest.Entry().Marshal()); err != nil || !reflect.DeepEqual(e, recordtest.Entry()) {
		t.Fatalf("after a round trip: %+v, %v", e, err)
	}
	for name, spoil := range map[string]func(*format.Entry){
		"parent": func(e *format.Entry) { e.Name = ".." }, "slash": func(e *format.Entry) { e.Name = "a/b" }, "device": func(e *format.Entry) { e.Mode = 0o060644 },
		"no data": func(e *format.Entry) { e.Piece = nil }, "short piece": func(e *format.Entry) { e.Size++ },
		"extent outside": func(e *format.Entry) { e.Piece.Extents[0].Length = math.MaxInt64 },
	} {
		e := recordtest.Entry()
		spoil(e)
		if _, _, err := format.UnmarshalEntry(e.Marshal()); err == nil {
			t.Errorf("%s is taken", name)
		}
	}
	newer := recordtest.Entry().Marshal()
	newer[0]++ // one more field
	if _, _, err := format.UnmarshalEntry(append(newer, 0x18, 99, 0)); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("with an unknown field: %v", err)
	}
}

func FuzzEntry(f *testing.F) { recordtest.Fuzz(f, recordtest.Entry()) }

func FuzzPiece(f *testing.F) { recordtest.Fuzz(f, recordtest.Entry().Piece) }

func FuzzTrailer(f *testing.F) {
	var trailer format.Trailer
	trailer.Add(format.Recovery{Dir: "/a", Entry: recordtest.Entry()})
	trailer.Add(format.Recovery{Dir: "/a", Entry: recordtest.Entry()})
	f.Add(bytes.Join([][]byte{[]byte("data"), trailer.Records, {0, 0}, trailer.Footer(4, time.Unix(1, 0))}, nil))
	f.Fuzz(func(t *testing.T, stream []byte) {
		at, size, _, _ := format.ParseFooter(stream[max(0, len(stream)-format.FooterSize):], len(stream))
		records, _ := format.ParseRecords(stream[at : at+size])
		for _, r := range records {
			if path := r.Dir + "/" + r.Entry.Name + "/"; path[0] != '/' && r.Dir != format.SystemPath || strings.Contains(path, "/../") {
				t.Errorf("a record has the path %q", path)
			}
		}
	})
}

func FuzzItem(f *testing.F) {
	recordtest.Fuzz(f, &format.Item{Dir: format.RootID, Entry: recordtest.Entry().InTrash()})
}

func FuzzSnapshot(f *testing.F) {
	f.Add(append(format.SnapshotRecord{Covers: stripe.ID{1}}.Marshal(), format.SnapshotRecord{Item: &format.Item{Dir: format.RootID, Entry: recordtest.Entry()}}.Marshal()...))
	f.Fuzz(func(t *testing.T, data []byte) {
		for r, err := range format.ReadSnapshot(bytes.NewReader(data)) {
			if err == nil && r.Item != nil && format.CheckName(r.Item.Entry.Name) != nil {
				t.Errorf("a snapshot has the name %q", r.Item.Entry.Name)
			}
		}
	})
}

func FuzzNote(f *testing.F) {
	f.Add("1.20.300")
	f.Add("1.020.300")
	f.Fuzz(func(t *testing.T, note string) {
		if r, ok := format.ParseRevision(note); ok && r.String() != note { // or else it could never be removed
			t.Errorf("%q is read as %s", note, r)
		}
	})
}
