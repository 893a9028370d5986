package find

import (
	"strings"
	"testing"
	"time"

	"nlda/fta"
)

func TestBadExpressionsAreExplained(t *testing.T) {
	for line, want := range map[string]string{
		"-delete": "only lists files", "-exec rm {} ;": "no -exec", "-atime 1": "no -atime", "-true , -true": "no ,",
		"-name a.nc b.nc": "needs quotes", "-name": "-name needs a value", "!": "! needs an expression after",
		"-true -o": "-o needs an expression after", "-a -true": "-a needs an expression before", "( )": "( needs an expression after",
		"( -true": "not closed", "-true )": "no ( before", "-type x": `-type "x": a type is`, "-type f,": "a type is",
		"-size 1.5G": "a size is", "-size 1T": "a size is", "-size 99999999999999999999": "too large", "-mtime 3d": "an age is",
		"-maxdepth -1": "a depth is", "-user no-such-user": "no user", "-group no-such-group": "no group",
	} {
		if _, err := Parse(strings.Fields("/c "+line), time.Now()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

// The comparison with GNU find runs on a real clock, and so cannot come near these limits.
func TestTheLimitsOfAges(t *testing.T) {
	const day, instant = 24 * time.Hour, time.Millisecond
	now := time.Unix(1_800_000_000, 5)
	for _, c := range []struct {
		test            string
		inside, outside time.Duration
	}{
		{"-mtime 1", day, day - instant},
		{"-mtime 1", 2*day - instant, 2 * day},
		{"-mtime +1", 2*day + instant, 2*day - instant},
		{"-mtime -1", day - instant, day + time.Second},
		{"-mmin 2", time.Minute, time.Minute - instant},
		{"-mmin 2", 2*time.Minute - instant, 2 * time.Minute},
		{"-mmin +2", 2*time.Minute + instant, 2*time.Minute - instant},
		{"-mmin -2", 2*time.Minute - instant, 2 * time.Minute},
	} {
		q, err := Parse(strings.Fields(c.test), now)
		if err != nil {
			t.Fatal(err)
		}
		for age, want := range map[time.Duration]string{c.inside: "\n", c.outside: ""} {
			if _, ends := q.Evaluate(Start{"/f", "/f"}, fta.Info{Path: "/f", ModTime: now.Add(-age)}); string(ends) != want {
				t.Errorf("%s at the age %s prints %q", c.test, age, ends)
			}
		}
	}
}
