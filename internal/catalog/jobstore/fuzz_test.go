package jobstore

import (
	"testing"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/dev/recordtest"
	"nlda/internal/host/posix"
)

func FuzzJob(f *testing.F) {
	recordtest.Fuzz(f, &Job{
		ID: format.JobID{1}, Get: true, Nodes: []string{"a"}, Units: 3, Next: 2, Again: []int64{0}, Claims: []Claim{{1, format.ID{1}, format.ID{2}}}, Seized: []int64{0},
		Counts: Counts{Files: 1}, ErrKind: 3, Err: "why", Log: format.ID{2}, LogPages: 1,
	})
}

func FuzzNames(f *testing.F) { recordtest.Fuzz(f, &Names{[]string{"a", "\xff"}}) }

func FuzzUnit(f *testing.F) {
	file, dir := UnitFile{Path: "/a", Local: "a", Entry: recordtest.Entry()}, &format.Entry{Name: "d", Mode: posix.TypeDir, Dir: format.ID{3}}
	f.Add(encoding.Encode(&Unit{Groups: []UnitGroup{{Path: "/d", Dir: dir, Names: []string{"a"}, As: []string{"b"}}}, Bytes: 1, Size: 2}))
	f.Add(encoding.Encode(&Unit{Range: &UnitRange{File: file, End: 100, Temp: "t"}}))
	f.Add(encoding.Encode(&Unit{Done: true, Receipts: []Receipt{{Bytes: 1, Problem: "p"}}, Events: []Event{{Kind: "warning"}}}))
	recordtest.Fuzz(f, &Unit{Files: []UnitFile{file}})
}

func FuzzLog(f *testing.F) {
	recordtest.Fuzz(f, &Log{[]Event{{Kind: "failed", Path: "/a", Err: "why"}}})
}

func FuzzIntents(f *testing.F) { recordtest.Fuzz(f, &Intents{[]Receipt{{Bytes: 1, Problem: "p"}}}) }
