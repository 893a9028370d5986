package textfile

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func wide(text string, bigEndian bool) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		if bigEndian {
			unit = unit<<8 | unit>>8
		}
		out = append(out, byte(unit), byte(unit>>8))
	}
	return string(out)
}

func collect(list string, nul bool) (names []string, err error) {
	for name, err := range Names(strings.NewReader(list), nul) {
		if err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, nil
}

func TestNames(t *testing.T) {
	const plain = "run 1\n gr\u00fcn \n\U0001f4be"
	crlf := strings.ReplaceAll(plain, "\n", "\r\n") + "\r\n"
	for form, list := range map[string]string{
		"plain": plain, "CRLF": crlf, "CR": strings.ReplaceAll(plain, "\n", "\r"), "BOM": "\ufeff" + crlf,
		"blank lines": "\n \t\n" + strings.ReplaceAll(plain, "\n", "\n\n"),
		"UTF-16LE":    wide("\ufeff"+crlf, false), "UTF-16BE": wide("\ufeff"+crlf, true),
		"UTF-16LE without a mark": wide(crlf, false), "UTF-16BE without a mark": wide(crlf, true),
	} {
		if got, err := collect(list, false); err != nil || !slices.Equal(got, strings.Split(plain, "\n")) {
			t.Errorf("%s: %q, %v", form, got, err)
		}
	}
	if got, err := collect("caf\xe9\n", false); err != nil || got[0] != "caf\xe9" {
		t.Errorf("a name that is not UTF-8: %q, %v", got, err)
	}
	if got, err := collect("\xff\xfe\r\n\x00 \x00\x00b", true); err != nil || !slices.Equal(got, []string{"\xff\xfe\r\n", " ", "b"}) {
		t.Errorf("with -0: %q, %v", got, err)
	}
	for list, want := range map[string]string{"one\x00two\x00": "add -0", strings.Repeat("x", 2<<20): "longer than"} {
		if _, err := collect(list, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func FuzzNames(f *testing.F) {
	f.Add("\xff\xfea\x00\n\x00", false)
	f.Fuzz(func(t *testing.T, list string, nul bool) {
		names, _ := collect(list, nul)
		for _, name := range names {
			if name == "" || strings.Contains(name, "\x00") {
				t.Errorf("got the name %q", name)
			}
		}
	})
}
