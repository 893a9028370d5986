package find

import (
	"cmp"
	"errors"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"nlda/fta"
	"nlda/internal/host/posix"
)

// A reader makes a test from the value that follows its name.
type reader func(q *Query, value string) (test, error)

// withValue has the tests and options that take a value.
var withValue = map[string]reader{
	"-name": matching(path.Base, false), "-iname": matching(path.Base, true),
	"-path": matching(whole, false), "-ipath": matching(whole, true),
	"-type": readType, "-size": readSize, "-mtime": readDays, "-mmin": readMinutes, "-newer": readNewer,
	"-user": readUser, "-group": readGroup,
	"-maxdepth": func(q *Query, value string) (test, error) { return readDepth(&q.MaxDepth, value) },
	"-mindepth": func(q *Query, value string) (test, error) { return readDepth(&q.minDepth, value) },
}

// TakesValue reports whether a word of an expression has a value after it, which may look like a flag.
func TakesValue(word string) bool { return withValue[word] != nil }

func always(result bool) test { return func(*file) bool { return result } }

func printWith(end byte) test {
	return func(f *file) bool {
		f.ends = append(f.ends, end)
		return true
	}
}

func whole(path string) string { return path }

// matching returns the reader of a test that matches a part of the path with a pattern.
func matching(part func(string) string, ignoreCase bool) reader {
	return func(_ *Query, pattern string) (test, error) {
		return func(f *file) bool { return fnmatch(pattern, part(f.shown), ignoreCase) }, nil
	}
}

// typeOf has the letters of -type. The archive holds no devices or sockets, so their letters match nothing.
var typeOf = map[string]fta.FileType{"f": fta.TypeFile, "d": fta.TypeDir, "l": fta.TypeSymlink, "p": fta.TypeFIFO, "b": "", "c": "", "s": ""}

func readType(_ *Query, letters string) (test, error) {
	var types []fta.FileType
	for letter := range strings.SplitSeq(letters, ",") {
		t, known := typeOf[letter]
		if !known {
			return nil, errors.New("a type is f, d, l or p, or several of them with commas between")
		}
		types = append(types, t)
	}
	return func(f *file) bool { return slices.Contains(types, f.Type) }, nil
}

// signs says how a file's value must compare with a number that has a sign before it.
var signs = map[string]int{"-": -1, "": 0, "+": 1}

var (
	sizeForm = regexp.MustCompile(`^([-+]?)([0-9]+)([cwbkMG]?)$`)
	unitSize = map[string]uint64{"c": 1, "w": 2, "": 512, "b": 512, "k": 1 << 10, "M": 1 << 20, "G": 1 << 30}
)

// readSize makes a test that rounds a size up to whole units, so that -size -1M is true only of what is empty.
func readSize(_ *Query, value string) (test, error) {
	parts := sizeForm.FindStringSubmatch(value)
	if parts == nil {
		return nil, errors.New("a size is a whole number, with + or - before it or not, and c, w, b, k, M or G after it or not, such as +100M")
	}
	n, err := strconv.ParseUint(parts[2], 10, 64)
	if err != nil {
		return nil, errors.New("the number is too large")
	}
	sign, unit := signs[parts[1]], unitSize[parts[3]]
	return func(f *file) bool {
		size := uint64(f.Size) + uint64(len(f.Target)) // on a file system, the size of a symbolic link is the length of its target
		return cmp.Compare((size+unit-1)/unit, n) == sign
	}, nil
}

var ageForm = regexp.MustCompile(`^([-+]?)([0-9]+\.?[0-9]*|\.[0-9]+)$`)

// readAge makes a test of an age in units. With no sign it is true for the one unit that ends at the number plus late. With + it is
// true of what is older than that, and with - of what is younger than the number plus slack.
func readAge(now time.Time, value string, unit, late, slack time.Duration) (test, error) {
	parts := ageForm.FindStringSubmatch(value)
	if parts == nil {
		return nil, errors.New("an age is a number, with + or - before it or not, such as -7")
	}
	n, err := strconv.ParseFloat(parts[2], 64)
	if err != nil {
		return nil, errors.New("the number is too large")
	}
	sign, given := signs[parts[1]], n*unit.Seconds()
	end := given + late.Seconds()
	return func(f *file) bool {
		// A time.Duration cannot hold every age.
		age := float64(now.Unix()) - float64(f.ModTime.Unix()) + float64(now.Nanosecond()-f.ModTime.Nanosecond())/1e9
		switch {
		case sign < 0:
			return age < given+slack.Seconds()
		case sign > 0:
			return age > end
		}
		return end-unit.Seconds() <= age && age < end
	}, nil
}

// readDays makes a test that rounds an age down to whole days. GNU find gives -N one second more.
func readDays(q *Query, value string) (test, error) {
	const day = 24 * time.Hour
	return readAge(q.now, value, day, day, time.Second)
}

// readMinutes makes a test that, unlike that for days, rounds an age up.
func readMinutes(q *Query, value string) (test, error) {
	return readAge(q.now, value, time.Minute, 0, 0)
}

func readNewer(q *Query, path string) (test, error) {
	r := &reference{path: path}
	q.references = append(q.references, r)
	return func(f *file) bool { return f.ModTime.After(r.mtime) }, nil
}

func readUser(_ *Query, name string) (test, error) {
	uid, err := posix.UserID(name)
	return func(f *file) bool { return f.UID == uid }, err
}

func readGroup(_ *Query, name string) (test, error) {
	gid, err := posix.GroupID(name)
	return func(f *file) bool { return f.GID == gid }, err
}

// readDepth sets an option for the whole query. Where it stands in the expression, it counts as true.
func readDepth(into *int, value string) (test, error) {
	depth, err := strconv.ParseUint(value, 10, 31)
	if err != nil {
		return nil, errors.New("a depth is a whole number, 0 or more")
	}
	*into = int(depth)
	return always(true), nil
}
