// Package fold finds file names that some file system might treat as the same name. In doubt it calls two names alike,
// since only the file system itself can say which differences it ignores.
package fold

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Key returns a string that is the same for names that differ only in case, in Unicode form, in accents, in invisible
// characters, in bytes that are not UTF-8, or in trailing dots and spaces, which FAT and Windows drop.
func Key(name string) string {
	name, _ = cutEnd(name)
	if isASCII(name) {
		return strings.ToLower(name)
	}
	var key strings.Builder
	for name != "" {
		var letter string
		letter, name = cutLetter(name)
		key.WriteString(letterKey(letter))
	}
	return key.String()
}

// Difference is a place where two names differ. A is what the first name has there, and B what the second has. Either may
// be empty.
type Difference struct{ A, B string }

// Differences returns the places where two names with the same Key differ. A file system treats the names as the same if it
// ignores all of these differences. Each is at most a few letters long, so a caller can try it on the file system as part
// of a test name, even if the two names leave no room for more letters.
func Differences(a, b string) (all []Difference) {
	a, endA := cutEnd(a)
	b, endB := cutEnd(b)
	for a != "" || b != "" {
		var d Difference
		var keyA, keyB, letter string
		// One letter can stand for several, as ß does for ss. So take letters from the name whose key is shorter, until the
		// two keys are equal.
		for d == (Difference{}) || keyA != keyB && a+b != "" {
			if b == "" || a != "" && len(keyA) <= len(keyB) {
				letter, a = cutLetter(a)
				d.A, keyA = d.A+letter, keyA+letterKey(letter)
			} else {
				letter, b = cutLetter(b)
				d.B, keyB = d.B+letter, keyB+letterKey(letter)
			}
			if keyA == "" && keyB == "" && b != "" && d.B == "" && letterKey(first(b)) == "" {
				d.B, b = cutLetter(b) // both have an invisible letter here, which may be the same one
			}
		}
		if d.A != d.B {
			all = append(all, d)
		}
	}
	if endA != endB {
		all = append(all, Difference{endA, endB})
	}
	return all
}

func first(s string) string {
	letter, _ := cutLetter(s)
	return letter
}

func cutEnd(name string) (rest, end string) {
	rest = strings.TrimRight(name, ". ")
	return rest, name[len(rest):]
}

// cutLetter cuts off the first character, with the marks that combine with it.
func cutLetter(s string) (letter, rest string) {
	n := max(1, norm.NFKC.NextBoundaryInString(s, true))
	return s[:n], s[n:]
}

var folder = cases.Fold()

func letterKey(letter string) string {
	if isASCII(letter) {
		return strings.ToLower(letter)
	}
	return strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.Mn, unicode.Cf, unicode.Other_Default_Ignorable_Code_Point) {
			return -1
		}
		return unicode.ToLower(unicode.ToUpper(r)) // exFAT and NTFS compare upper case, in which the dotless ı is I
	}, norm.NFKD.String(folder.String(norm.NFKD.String(letter))))
}

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}
