package catalog

import (
	"testing"

	"nlda/internal/dev/recordtest"
	"nlda/internal/host/posix"
	"nlda/stripe"
)

func FuzzHead(f *testing.F) { recordtest.Fuzz(f, &head{State: frozen, Rows: 3}) }

func FuzzMove(f *testing.F) {
	recordtest.Fuzz(f, &move{Count: 1, Stage: stageInsert, From: Item{Dir: RootID, Entry: recordtest.Entry()}, To: Item{Dir: RootID, Entry: recordtest.Entry()}})
}
func FuzzDisk(f *testing.F)       { recordtest.Fuzz(f, &diskRecord{Lost}) }
func FuzzScrubState(f *testing.F) { recordtest.Fuzz(f, &ScrubState{Began: 1, Through: stripe.ID{1}}) }

func FuzzRoot(f *testing.F) { recordtest.Fuzz(f, &rootRecord{Mode: posix.TypeDir | 0o2775, GID: 50}) }

func FuzzAside(f *testing.F) { recordtest.Fuzz(f, &Row{"d/", []byte("e"), []byte("sealed")}) }

func FuzzRevision(f *testing.F) {
	recordtest.Fuzz(f, &revisionRecord{Position{Generation: 1, Serial: 2}, 3, Clock{Reading{Wall: 4, Boot: "b", Uptime: 5}, []Gap{{From: 6, To: 7}}}, true})
}
