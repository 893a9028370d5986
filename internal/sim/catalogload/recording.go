package catalogload

import (
	_ "embed" // for the recording
	"encoding/csv"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
)

// recorded is written by the test of package internal/dev/workload, which also fails once the code no longer matches it.
//
//go:embed recording.csv
var recorded string

// Kind is what a call does to a partition.
type Kind string

// The kinds of call.
const (
	Read  Kind = "read"
	Write Kind = "write" // without a condition
	Swap  Kind = "swap"  // a write on a condition
)

// The commands that are recorded for each tree. Poll has a tree of its own, with that name.
const (
	Put     = "put"
	Get     = "get"
	List    = "ls"
	Collect = "gc"   // an rm of the tree, and the gc that frees it
	Poll    = "poll" // a minute of a daemon that has no jobs
)

// PollSeconds is how long the polling was recorded for.
const PollSeconds = 60

// Calls are some like calls, which a command makes at the same time.
type Calls struct {
	Tree, Command string
	// Files is the number that the whole command works on.
	Files int
	// Round counts the times that the command has waited for the catalog before. Polling and gc make their calls nearly one at a
	// time, so their rounds are not kept.
	Round int
	// Partition is a name if Spread is 1. Otherwise it is a pattern, and a call goes to any of Spread partitions, or for 0 to one that
	// no other command uses.
	Partition string
	Spread    int
	Kind      Kind
	Count     int
	// These are the means for one call. Out and Back are bytes.
	Rows, Out, Back int
	// Window is above 0 for a swap that another command's can make fail. It is the number of rounds since the row was read, and a
	// failure repeats those.
	Window int

	// atOnce is Count if the calls are known to be made at the same time.
	atOnce int
}

const columns = "tree,command,partition,kind,files,round,spread,count,rows,out,back,window"

func (c *Calls) fields() (words []*string, numbers []*int) {
	return []*string{&c.Tree, &c.Command, &c.Partition, (*string)(&c.Kind)}, []*int{&c.Files, &c.Round, &c.Spread, &c.Count, &c.Rows, &c.Out, &c.Back, &c.Window}
}

// Recording is the calls of some commands. Those of each command are in the order of their rounds.
type Recording []Calls

// Recorded returns the recording of this release's code.
func Recorded() (Recording, error) {
	lines, err := csv.NewReader(strings.NewReader(recorded)).ReadAll()
	if err != nil || len(lines) == 0 || strings.Join(lines[0], ",") != columns {
		return nil, fmt.Errorf("the recording is not a table with the columns %s: %w", columns, err)
	}
	r := make(Recording, len(lines)-1)
	for i, line := range lines[1:] {
		words, numbers := r[i].fields()
		for n, word := range words {
			*word = line[n]
		}
		for n, number := range numbers {
			if *number, err = strconv.Atoi(line[len(words)+n]); err != nil {
				return nil, fmt.Errorf("the recording: %w", err)
			}
		}
	}
	return r, nil
}

// Save writes the recording in the form that Recorded reads.
func (r Recording) Save(to io.Writer) error {
	lines := [][]string{strings.Split(columns, ",")}
	for _, c := range r {
		var line []string
		words, numbers := c.fields()
		for _, word := range words {
			line = append(line, *word)
		}
		for _, number := range numbers {
			line = append(line, strconv.Itoa(*number))
		}
		lines = append(lines, line)
	}
	return csv.NewWriter(to).WriteAll(lines)
}

// script is one command's calls, by round.
type script [][]Calls

func (r Recording) script(tree, command string) (s script) {
	for _, c := range r {
		if c.Tree != tree || c.Command != command {
			continue
		} else if len(s) == 0 || s[len(s)-1][0].Round != c.Round {
			s = append(s, nil)
		}
		if command != Poll && command != Collect {
			c.atOnce = c.Count
		}
		s[len(s)-1] = append(s[len(s)-1], c)
	}
	return s
}

// flat lists each single call.
func (s script) flat() (all []*Calls) {
	for _, round := range s {
		for i := range round {
			all = append(all, slices.Repeat([]*Calls{&round[i]}, round[i].Count)...)
		}
	}
	return all
}

func (r Recording) trees() (names []string) {
	for _, c := range r {
		if c.Command == Put && (len(names) == 0 || names[len(names)-1] != c.Tree) {
			names = append(names, c.Tree)
		}
	}
	return names
}
