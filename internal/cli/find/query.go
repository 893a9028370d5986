// Package find reads and evaluates the expressions of `fta find`, which are spelt as GNU find's and mean the same.
package find

import (
	"math"
	"path"
	"strings"
	"time"

	"nlda/fta"
	"nlda/internal/core/pathname"
)

// Query is a command line of find.
type Query struct {
	// Paths has the starting points, as they were typed.
	Paths []string
	// MaxDepth is how many levels below a starting point are to be visited.
	MaxDepth int

	minDepth   int
	root       test
	prints     bool // the expression has an action of its own
	now        time.Time
	references []*reference
}

// reference is a file that -newer compares with.
type reference struct {
	path  string
	mtime time.Time
}

// file is an entry that the expression is being evaluated for.
type file struct {
	fta.Info
	shown string // its path, from the starting point as that was typed
	ends  []byte // for each time that it is to be printed, the byte that follows it
}

// A test is a part of an expression.
type test func(*file) bool

// Parse reads the starting points and the expression. Ages are counted back from now.
func Parse(words []string, now time.Time) (*Query, error) {
	q := &Query{MaxDepth: math.MaxInt, now: now}
	for len(words) > 0 && !startsExpression(words[0]) {
		q.Paths, words = append(q.Paths, words[0]), words[1:]
	}
	root, err := (&parser{query: q, words: words}).all()
	if err != nil {
		return nil, err
	}
	q.root = root
	if !q.prints {
		q.root = both(root, printWith('\n'))
	}
	return q, nil
}

func startsExpression(word string) bool {
	return word == "!" || word == "(" || len(word) > 1 && word[0] == '-'
}

// LookUpReferences gets the mtimes of the files that -newer names. Call it before Evaluate.
func (q *Query) LookUpReferences(stat func(path string) (fta.Info, error)) error {
	for _, r := range q.references {
		info, err := stat(r.path)
		if err != nil {
			return err
		}
		r.mtime = info.ModTime
	}
	return nil
}

// Start is a starting point.
type Start struct {
	// Typed is the path or glob on the command line, and Path is the path of an entry that it names.
	Typed, Path string
}

// show returns the path of an entry at or below the starting point, spelt as that was typed unless it was a glob.
func (s Start) show(entry string) string {
	if path.Clean("/"+s.Typed) != s.Path {
		return entry
	}
	return pathname.Join(s.Typed, strings.TrimPrefix(entry[len(s.Path):], "/"))
}

// Evaluate evaluates the expression for an entry at or below a starting point. It returns the path to print and, for each time that
// this is to be printed, the byte that follows it.
func (q *Query) Evaluate(from Start, info fta.Info) (shown string, ends []byte) {
	if pathname.Depth(info.Path)-pathname.Depth(from.Path) < q.minDepth {
		return "", nil
	}
	f := &file{Info: info, shown: from.show(info.Path)}
	q.root(f)
	return f.shown, f.ends
}
