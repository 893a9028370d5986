package sim

import "testing"

func TestSpans(t *testing.T) {
	for text, want := range map[string]string{"0": "0", "0d": "0", "2y": "2y", "0.2y": "73d", "730d": "2y", "36h": "36h", "90m": "90m", "45s": "45s"} {
		s := Day
		if err := s.Set(text); err != nil || s.String() != want {
			t.Errorf("%s reads as %v, %v; want %s", text, s, err, want)
		}
	}
	for _, text := range []string{"", "y", "5", "-1y", "-3h", "NaNy", "Infy", "1e9y", "1e-30y", "0hh", "99999999d", "1 year"} {
		if s := Day; s.Set(text) == nil {
			t.Errorf("%q reads as %v", text, s)
		}
	}
}
