package lease

import (
	"testing"

	"nlda/internal/dev/recordtest"
)

func FuzzLease(f *testing.F) { recordtest.Fuzz(f, &Record{1}) }
