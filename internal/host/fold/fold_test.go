package fold

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

func TestNamesThatMayCollide(t *testing.T) {
	for _, c := range []struct {
		a, b string
		want []Difference
	}{
		{"ReadMe", "readme", []Difference{{"R", "r"}, {"M", "m"}}},
		{"caf\u00e9s", "cafe\u0301s", []Difference{{"\u00e9", "e\u0301"}}},
		{"Straße", "StraSSe", []Difference{{"ß", "SS"}}},
		{"\ufb01x", "fiX", []Difference{{"\ufb01", "fi"}, {"x", "X"}}},
		{"\ud55c", "\u1112\u1161\u11ab", []Difference{{"\ud55c", "\u1112\u1161\u11ab"}}},
		{"a\u200db", "ab", []Difference{{"\u200d", ""}}},
		{"a\u200dB", "a\u200db", []Difference{{"B", "b"}}},
		{"name. ", "name", []Difference{{". ", ""}}},
		{"a\xff", "a\xfe", []Difference{{"\xff", "\xfe"}}},
	} {
		if got := Differences(c.a, c.b); Key(c.a) != Key(c.b) || !slices.Equal(got, c.want) {
			t.Errorf("%+q and %+q have the keys %+q and %+q, and differ in %+q", c.a, c.b, Key(c.a), Key(c.b), got)
		}
	}
	for _, pair := range [][2]string{{"a", "b"}, {"a.b", "ab"}, {".a", "a"}, {"日", "月"}} {
		if Key(pair[0]) == Key(pair[1]) {
			t.Errorf("%q have one key", pair)
		}
	}
}

func TestEveryCharacterKeepsItsKeyInEachCaseAndForm(t *testing.T) {
	for r := rune(1); r < 0x20000; r++ {
		name := "a" + string(r) + "z"
		for _, other := range []string{
			strings.ToLower(name), strings.ToUpper(name), strings.Map(unicode.SimpleFold, name), cases.Fold().String(name),
			norm.NFC.String(name), norm.NFD.String(name), norm.NFKC.String(name),
		} {
			if Key(other) != Key(name) {
				t.Fatalf("%+q has the key %+q, and %+q has %+q", name, Key(name), other, Key(other))
			}
		}
	}
}

func TestAnIndexFindsLikeNamesInMemoryAndOnDisk(t *testing.T) {
	const start = 10_000
	room, refused := start, errors.New("refused")
	index := NewIndex(&room)
	for _, c := range []struct {
		name, asked string
		err         error
	}{{"file-#", "", nil}, {"File-#", "file-#", nil}, {"FILE-#", "file-#", refused}, {"File-#", "", nil}, {"FiLe-#", "file-# File-#", nil}} {
		for i := range 4000 { // far more than there is room for
			var asked []string
			number := strings.NewReplacer("#", strconv.Itoa(i))
			err := index.Add(number.Replace(c.name), func(other string) error {
				asked = append(asked, other)
				return c.err
			})
			if !errors.Is(err, c.err) || strings.Join(asked, " ") != number.Replace(c.asked) || room < 0 {
				t.Fatalf("%s, for %d, was held against %q: %v; the room is %d", c.name, i, asked, err, room)
			}
		}
	}
	if index.Close(); room != start {
		t.Errorf("the room is %d after Close", room)
	}
}

func FuzzDifferences(f *testing.F) {
	f.Add("Straße\u200d.", "STRASSE")
	f.Fuzz(func(t *testing.T, a, b string) {
		for _, b := range []string{b, strings.ToUpper(a), norm.NFD.String(a)} {
			if differences := Differences(a, b); Key(a) == Key(b) && (len(differences) == 0) != (a == b) {
				t.Errorf("%+q and %+q differ in %+q", a, b, differences)
			}
		}
	})
}
