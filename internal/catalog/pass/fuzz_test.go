package pass

import (
	"testing"

	"nlda/internal/dev/recordtest"
)

func FuzzHead(f *testing.F) {
	recordtest.Fuzz(f, &headRecord{Unfinished: &passRecord{Number: 2, Units: 3, Slot: 1}, Whole: &passRecord{Number: 1}})
}

func FuzzPlan(f *testing.F) { recordtest.Fuzz(f, &planRecord{Data: []byte("plan")}) }

func FuzzUnit(f *testing.F) {
	recordtest.Fuzz(f, &unitRecord{Data: []byte("cursor"), Lease: &leaseRecord{Term: 1, Renewals: 1}})
}
