package growth

import (
	"testing"

	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func build(t *testing.T, format, n int) *Archive {
	a, err := Build(t.Context(), Plan{Size: Size{n, n, n}, Dir: treetest.QuickDir(t), Format: format})
	treetest.Must(t, err)
	return a
}

func everyday(t *testing.T, format, n, rounds int) []Cost {
	costs, err := build(t, format, n).Everyday(t.Context(), rounds)
	treetest.Must(t, err)
	return costs
}

func TestEverydayCommandsDoNotGrowWithTheArchive(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds two archives, and only counts")
	}
	t.Parallel()
	small, large := everyday(t, 2, 60, 3), everyday(t, 2, 600, 3)
	for i := range small {
		if large[i].Over(small[i]).OfCounts() > Limit {
			t.Errorf("at ten times the size, %+v has become %+v", small[i], large[i])
		}
	}
}

// Format 1 has no index, so this shows that the counts and the archives are able to reveal growth.
func TestInFormat1TheyDoGrow(t *testing.T) {
	t.Parallel()
	small, large := everyday(t, 1, 10, 1), everyday(t, 1, 100, 1)
	for i := range small {
		if name := small[i].Command; name != "rm" && large[i].Over(small[i]).OfCounts() <= Limit {
			t.Errorf("at ten times the size, %+v has only become %+v", small[i], large[i])
		}
	}
}

func TestEveryPassReadsAtLeastARowForEachStripe(t *testing.T) {
	t.Parallel()
	a := build(t, 1, 20)
	costs, err := a.Passes(t.Context())
	treetest.Must(t, err)
	for _, c := range costs {
		if c.Read < int64(a.Holds.Stripes) {
			t.Errorf("with %d stripes: %+v", a.Holds.Stripes, c)
		}
	}
}
