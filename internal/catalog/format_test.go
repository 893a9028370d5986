package catalog

import (
	"bytes"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"nlda/cryptex"
	"nlda/internal/host/posix"
	"nlda/stripe"
)

// largest sets every field to what takes the most room, whether or not they make sense together.
func largest() Recovery {
	const big = math.MaxInt64
	when := Time{Sec: math.MinInt64, Nsec: 999_999_999}
	piece := &Piece{At: big, Start: big, End: big, Extents: slices.Repeat([]Extent{{Offset: big, Length: big}}, 300)}
	return Recovery{Dir: strings.Repeat("/", 70_000), Piece: piece, Entry: &Entry{
		Name: strings.Repeat("n", MaxName), Mode: 1 << 31, UID: 1 << 31, GID: 1 << 31, MTime: when, Source: Stamp{Inode: big, CTime: when},
		Xattrs: map[string][]byte{strings.Repeat("x", 255): make([]byte, 65536)}, Linked: true, Dir: ID{1}, Target: strings.Repeat("t", 4095),
		Size: big, Holes: big, SHA256: make([]byte, 32), List: ID{1}, Pieces: big, Progress: &Progress{End: big, Hash: make([]byte, 108)},
		Trashed: big, Tag: [8]byte{1}, Purging: true, Terms: Terms{big, big, big},
	}}
}

func TestRecoveryBoundHolds(t *testing.T) {
	r := largest()
	if got, bound := len(encode(&r)), RecoveryBound(r.Entry)+len(r.Dir)+len(r.Piece.Extents)*ExtentBound; got > bound {
		t.Errorf("a record of %d bytes has the bound %d", got, bound)
	}
}

func sampleEntry() *Entry {
	piece := &Piece{Stripe: stripe.ID{2}, At: 5, End: 100, Extents: []Extent{{Offset: 10, Length: 20}}}
	return &Entry{Name: "\xff", Mode: posix.TypeFile | 0o644, Size: 100, Holes: 80, Piece: piece, Xattrs: map[string][]byte{"user.\xfe": {}}}
}

func TestEntriesThatCouldMisleadAreRefused(t *testing.T) {
	if e, _, err := UnmarshalEntry(sampleEntry().Marshal()); err != nil || !reflect.DeepEqual(e, sampleEntry()) {
		t.Fatalf("after a round trip: %+v, %v", e, err)
	}
	for name, spoil := range map[string]func(*Entry){
		"parent": func(e *Entry) { e.Name = ".." }, "slash": func(e *Entry) { e.Name = "a/b" }, "device": func(e *Entry) { e.Mode = 0o060644 },
		"no data": func(e *Entry) { e.Piece = nil }, "short piece": func(e *Entry) { e.Size++ },
		"extent outside": func(e *Entry) { e.Piece.Extents[0].Length = math.MaxInt64 },
	} {
		e := sampleEntry()
		spoil(e)
		if _, _, err := UnmarshalEntry(e.Marshal()); err == nil {
			t.Errorf("%s is taken", name)
		}
	}
	newer := sampleEntry().Marshal()
	newer[0]++ // one more field
	if _, _, err := UnmarshalEntry(append(newer, 0x18, 99, 0)); err == nil || !strings.Contains(err.Error(), "newer release") {
		t.Errorf("with an unknown field: %v", err)
	}
}

func fuzzRecord[T any, P recordOf[T]](f *testing.F, sample P) {
	f.Add(encode(sample))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, _, err := decode[T, P](data)
		if err != nil {
			return
		}
		if again, _, err := decode[T, P](encode(r)); err != nil || len(encode(again)) != len(encode(r)) {
			t.Errorf("%+v does not survive a round trip: %v", r, err)
		}
	})
}

func FuzzEntry(f *testing.F)   { fuzzRecord(f, sampleEntry()) }
func FuzzPiece(f *testing.F)   { fuzzRecord(f, sampleEntry().Piece) }
func FuzzHead(f *testing.F)    { fuzzRecord(f, &head{State: frozen, Rows: 3}) }
func FuzzArchive(f *testing.F) { fuzzRecord(f, &secretRecord{[32]byte{1}}) }
func FuzzStripe(f *testing.F) {
	fuzzRecord(f, &Stripe{State: Live, DataShards: 1, BlockSize: 4096, Rows: 1, Shards: []Shard{{Disk: "000"}, {Defective: true}}})
}

func FuzzTrailer(f *testing.F) {
	var trailer Trailer
	trailer.Add(Recovery{Dir: "/a", Entry: sampleEntry()})
	trailer.Add(Recovery{Dir: "/a", Entry: sampleEntry()})
	f.Add(bytes.Join([][]byte{[]byte("data"), trailer.Records, {0, 0}, trailer.Footer(4, time.Unix(1, 0))}, nil))
	f.Fuzz(func(t *testing.T, stream []byte) {
		at, size, _, _ := ParseFooter(stream[max(0, len(stream)-FooterSize):], len(stream))
		records, _ := ParseRecords(stream[at : at+size])
		for _, r := range records {
			if path := r.Dir + "/" + r.Entry.Name + "/"; path[0] != '/' && r.Dir != SystemPath || strings.Contains(path, "/../") {
				t.Errorf("a record has the path %q", path)
			}
		}
	})
}

func FuzzItem(f *testing.F) { fuzzRecord(f, &Item{RootID, sampleEntry().InTrash()}) }
func FuzzMove(f *testing.F) {
	fuzzRecord(f, &move{Count: 1, Stage: stageInsert, From: Item{RootID, sampleEntry()}, To: Item{RootID, sampleEntry()}})
}
func FuzzRetired(f *testing.F)    { fuzzRecord(f, &retiredRecord{Barred: []cryptex.KeyID{{1}}}) }
func FuzzLease(f *testing.F)      { fuzzRecord(f, &leaseRecord{1}) }
func FuzzDisk(f *testing.F)       { fuzzRecord(f, &diskRecord{Lost}) }
func FuzzScrubState(f *testing.F) { fuzzRecord(f, &ScrubState{Began: 1, Through: stripe.ID{1}}) }

func FuzzSnapshot(f *testing.F) {
	f.Add(append(SnapshotRecord{Covers: stripe.ID{1}}.Marshal(), SnapshotRecord{Item: &Item{RootID, sampleEntry()}}.Marshal()...))
	f.Fuzz(func(t *testing.T, data []byte) {
		for r, err := range ReadSnapshot(bytes.NewReader(data)) {
			if err == nil && r.Item != nil && CheckName(r.Item.Entry.Name) != nil {
				t.Errorf("a snapshot has the name %q", r.Item.Entry.Name)
			}
		}
	})
}

func FuzzRoot(f *testing.F)     { fuzzRecord(f, &rootRecord{Mode: posix.TypeDir | 0o2775, GID: 50}) }
func FuzzTask(f *testing.F)     { fuzzRecord(f, &taskRecord{1}) }
func FuzzReporter(f *testing.F) { fuzzRecord(f, &reporterRecord{ID{1}, 1}) }
func FuzzNames(f *testing.F)    { fuzzRecord(f, &Names{[]string{"a", "\xff"}}) }
func FuzzLog(f *testing.F)      { fuzzRecord(f, &Log{[]Event{{Kind: "failed", Path: "/a", Err: "why"}}}) }

func FuzzKeys(f *testing.F)  { fuzzRecord(f, &keysRecord{[]cryptex.KeyID{{1}, {2}}}) }
func FuzzAside(f *testing.F) { fuzzRecord(f, &Row{"d/", []byte("e"), []byte("sealed")}) }

func FuzzRevision(f *testing.F) {
	fuzzRecord(f, &revisionRecord{Position{Generation: 1, Serial: 2}, 3, Clock{Reading{Wall: 4, Boot: "b", Uptime: 5}, []Gap{{From: 6, To: 7}}}, true})
}

func FuzzNote(f *testing.F) {
	f.Add("1.20.300")
	f.Add("1.020.300")
	f.Fuzz(func(t *testing.T, note string) {
		if r, ok := ParseRevision(note); ok && r.String() != note { // or else it could never be removed
			t.Errorf("%q is read as %s", note, r)
		}
	})
}

func FuzzIntents(f *testing.F) { fuzzRecord(f, &Intents{[]Receipt{{Bytes: 1, Problem: "p"}}}) }

func FuzzMover(f *testing.F) {
	fuzzRecord(f, &Mover{Name: "a", Until: 1, Steps: []StepProgress{{Token: ID{1}, Files: 2, Bytes: 3}}})
}

func FuzzSweep(f *testing.F) {
	fuzzRecord(f, &Sweep{Began: 1, Ended: 2, Strays: []Stray{{ID: "000", Reason: "gone"}}, Defects: map[int]int64{0: 5, 2: 1}, Margin: -1})
}

func FuzzOrder(f *testing.F) {
	fuzzRecord(f, &Order{Groups: []uint32{1}, Dirs: []DirIdentity{{Path: ".", Number: 2}}, Sources: []string{"a"}, Listed: true, Pages: 1, Dest: "/"})
}

func FuzzUnit(f *testing.F) {
	file, dir := UnitFile{Path: "/a", Local: "a", Entry: sampleEntry()}, &Entry{Name: "d", Mode: posix.TypeDir, Dir: ID{3}}
	f.Add(encode(&Unit{Groups: []UnitGroup{{Path: "/d", Dir: dir, Names: []string{"a"}, As: []string{"b"}}}, Bytes: 1, Size: 2}))
	f.Add(encode(&Unit{Range: &UnitRange{File: file, End: 100, Temp: "t"}}))
	f.Add(encode(&Unit{Done: true, Receipts: []Receipt{{Bytes: 1, Problem: "p"}}, Events: []Event{{Kind: "warning"}}}))
	fuzzRecord(f, &Unit{Files: []UnitFile{file}})
}

func FuzzJob(f *testing.F) {
	fuzzRecord(f, &Job{
		ID: JobID{1}, Get: true, Nodes: []string{"a"}, Units: 3, Next: 2, Again: []int64{0}, Claims: []Claim{{1, ID{1}, ID{2}}}, Seized: []int64{0},
		Counts: Counts{Files: 1}, ErrKind: 3, Err: "why", Log: ID{2}, LogPages: 1,
	})
}
