package daemonstore

import (
	"testing"

	"nlda/internal/catalog/format"
	"nlda/internal/dev/recordtest"
)

func FuzzTask(f *testing.F) { recordtest.Fuzz(f, &TaskRecord{1}) }

func FuzzReporter(f *testing.F) { recordtest.Fuzz(f, &ReporterRecord{format.ID{1}, 1}) }

func FuzzHeartbeat(f *testing.F) {
	recordtest.Fuzz(f, &Heartbeat{Name: "a", Until: 1, Steps: []StepProgress{{Token: format.ID{1}, Files: 2, Bytes: 3}}})
}

func FuzzSweep(f *testing.F) {
	recordtest.Fuzz(f, &Sweep{Began: 1, Ended: 2, Strays: []UnlistedDisk{{ID: "000", Reason: "gone"}}, Defects: map[int]int64{0: 5, 2: 1}, Margin: -1})
}

func FuzzOutcome(f *testing.F) { recordtest.Fuzz(f, &outcomeRecord{1, true}) }
