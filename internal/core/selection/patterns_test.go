package selection

import (
	"testing"

	"nlda/internal/dev/treetest"
)

func TestWhatAPatternSees(t *testing.T) {
	for _, c := range []struct {
		pattern, source, below string
		want                   bool
	}{
		{".*", ".", "", false},
		{".*", "..", "", false},
		{".*", "../..", "a", false},
		{".*", ".hidden/.", "", false},
		{".*", ".", ".hidden", true},
		{".*", ".hidden", "", true},
		{"*", "/", "", false},
		{"*/*", "../run", "", false},
		{".*/*", "..", "a", false},
		{"scratch/*", "/scratch/run", "", false},
		{"scratch/*", "scratch/run", "", false},
		{"scratch/**", "/scratch/me/run", "a", false},
		{"**/scratch/**", "/scratch/run", "a", false},
		{"/**/scratch/**", "/scratch/run", "a", false},
		{"/*/run", "/scratch/run", "", false},
		{"me/run/a", "/scratch/me/run", "a", false},
		{"scratch/*", "/scratch/run", "scratch/a", true},
		{"run/*.log", "/scratch/run/", "a.log", true},
		{"*.tmp", "dir/a.tmp", "", true},
		{"/logs", "/scratch/run", "logs", true},
		{"/logs", "/scratch/run", "sub/logs", false},
		{"./run/logs", "run", "logs", true},
		{"data/run/*.log", "./data/run", "a.log", true},
		{"../run/logs", "../run", "logs", true},
		{"/scratch/run/logs", "/scratch/run/.", "logs", true},
		{"/scratch/*.tmp", "/scratch/a.tmp", "", true},
		{`/s\[1\]/{run}/logs`, "/s[1]/{run}", "logs", true},
		{"logs/", "run", "logs", false},
	} {
		x, err := parsePatterns([]string{c.pattern}, "exclude")
		treetest.Must(t, err)
		if got := x.match(c.source, c.below, false); got != c.want {
			t.Errorf("%q, for %q below %q: %v", c.pattern, c.below, c.source, got)
		}
	}
}
