// Package selection holds the sources that a caller has named, says where each one lands, and chooses among the files in them.
package selection

import (
	"iter"
	"path"
	"slices"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/core/pathname"
)

// Selection says which files a call works on, and what they are called on the other side.
// Without AsName or Parents, a source lands in the destination directory under its last name.
type Selection struct {
	// List yields more sources. They are taken literally, never as globs.
	List iter.Seq2[string, error]
	// AsName makes the destination the name of the one source, rather than a directory to put it in.
	AsName bool
	// Parents keeps the whole path of each source, as given, below the destination.
	Parents bool
	// Exclude leaves out whatever matches one of these globs, with all below it. A glob is compared with the end
	// of a path: its last name if it has no slash. One that starts with / or ./ must match all of the path, as
	// given or from below the source. One that ends with a slash matches only directories. ** spans directories.
	// No glob matches . or .., and the directories that lead to a source count only if it spells them all out.
	// If every source is left out, the call fails with fs.ErrNotExist.
	Exclude []string
	// Include, if it is not empty, chooses only what matches one of these globs, and all below that. They are written as for Exclude,
	// which comes first, but none matches a source that is a directory. Any other directory is chosen only if something in it is.
	Include []string
	// NoRecursion takes a source that is a directory without what is in it.
	NoRecursion bool
}

// Source is a path that the caller named. Target is its path below the destination, or "" for the destination itself.
type Source struct {
	Path, Target string
	// Within is the path of another source that lands on a directory above this one's target.
	Within string
}

// Sources holds any number of sources, in order of their targets.
type Sources struct {
	sel     Selection
	chooser Chooser
	sorter  *spill.Sorter
	count   int
}

// NewSources returns an empty set of sources. The caller closes it.
func NewSources(sel Selection) (*Sources, error) {
	if sel.AsName && sel.Parents {
		return nil, fault.Errorf(fault.Invalid, "-T and --parents cannot be used together")
	}
	chooser, err := NewChooser(sel)
	return &Sources{sel: sel, chooser: chooser, sorter: spill.NewSorter(spill.Budget)}, err
}

// Close frees the sources' temporary file, if any.
func (s *Sources) Close() { s.sorter.Close() }

// Len returns how many sources have been added.
func (s *Sources) Len() int { return s.count }

// Parents returns Selection.Parents.
func (s *Sources) Parents() bool { return s.sel.Parents }

// Chooser returns what chooses among the files in the sources.
func (s *Sources) Chooser() Chooser { return s.chooser }

// Add adds the source p. name is the last name of the file that p leads to, which by default is its name in the destination.
func (s *Sources) Add(p, name string) error {
	s.count++
	switch {
	case p == "" || strings.Contains(p, "\x00"):
		return fault.Errorf(fault.Invalid, "%q is not a path", p)
	case s.sel.AsName && s.count > 1:
		return fault.Errorf(fault.Invalid, "-T takes one source, but there are more")
	case s.sel.AsName:
		name = ""
	case s.sel.Parents && slices.Contains(strings.Split(p, "/"), ".."):
		return fault.Errorf(fault.Invalid, "%s: with --parents a source cannot have .. in it", p)
	case s.sel.Parents:
		name = path.Clean("/" + p)[1:]
	}
	// The key has a zero byte in place of each slash, so that a directory sorts directly before all that is in it.
	key := "/" + strings.ReplaceAll(name, "/", "\x00") + "\x00\x00"
	// If two sources are spellings of one path, All yields the one that sorts first. That must be the spelling that follows a
	// symbolic link, such as "link/", since it stores more.
	if !strings.HasSuffix(p, "/") && pathname.OwnName(p) != "" {
		key += "\x01"
	}
	return s.sorter.Add([]byte(key), []byte(name+"\x00"+p))
}

// AddAll calls add for each named source, and then for each source in Selection.List. literal is true for those in the list.
func (s *Sources) AddAll(named []string, add func(p string, literal bool) error) error {
	for _, p := range named {
		if err := add(p, false); err != nil {
			return err
		}
	}
	if s.sel.List != nil {
		for p, err := range s.sel.List {
			if err != nil {
				return fault.Errorf(fault.Invalid, "the list of files: %w", err)
			}
			if err := add(p, true); err != nil {
				return err
			}
		}
	}
	return nil
}

// All yields the sources, each once. Two that would land on the same name are an error.
func (s *Sources) All() iter.Seq2[Source, error] {
	return func(yield func(Source, error) bool) {
		var last, top *Source
		for value, err := range s.sorter.Values() {
			target, p, _ := strings.Cut(string(value), "\x00")
			if err == nil && last != nil && (last.Target == target || last.Target == "" && !s.sel.Parents) {
				if samePath(last.Path, p) {
					continue
				}
				err = fault.Errorf(fault.Invalid, "%s and %s could land on the same name: use --parents, or separate commands", last.Path, p)
			}
			if err != nil {
				yield(Source{}, err)
				return
			}
			last = &Source{Path: p, Target: target}
			if s.sel.Parents && top != nil && (top.Target == "" || strings.HasPrefix(target, top.Target+"/")) {
				last.Within = top.Path
			} else {
				top = last
			}
			if !yield(*last, nil) {
				return
			}
		}
	}
}

// Check returns an error if two sources would land on the same name, so that a call can fail before it does anything.
func (s *Sources) Check() error {
	for _, err := range s.All() {
		if err != nil {
			return err
		}
	}
	return nil
}

// samePath reports whether two spellings surely lead to one file. After a link, .. can lead anywhere.
func samePath(a, b string) bool {
	return a == b || path.Clean(a) == path.Clean(b) && !strings.Contains(a+b, "..")
}
