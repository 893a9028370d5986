package store

import "testing"

func FuzzParseShardName(f *testing.F) {
	f.Add(ShardName{Stripe: [16]byte{0xab}, Index: 143, Copy: 7}.String())
	f.Add("label")
	f.Add("ab.999.-1")
	f.Fuzz(func(t *testing.T, text string) {
		if name, ok := ParseShardName(text); ok != (name.String() == text) {
			t.Errorf("ParseShardName(%q) = %s, %v", text, name, ok)
		}
	})
}
