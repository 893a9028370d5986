package store

import (
	"context"
	"slices"
)

// Notes keeps a few short texts on the disks, outside any shard, so that they survive the loss of the catalog. A note
// consists of at most 100 digits and dots. Notes are only added and removed, never changed, so a writer that was paused
// cannot overwrite a later note.
type Notes interface {
	// NotePlaces returns the places that are within reach and can keep notes. All processes get them in the same order, and the
	// first few are on different hosts where there are that many.
	NotePlaces(ctx context.Context) ([]NotePlace, error)
	// ReadNotes returns the notes in a place, in any order.
	ReadNotes(ctx context.Context, at NotePlace) ([]string, error)
	// AddNote adds a note to a place, unless it is there already, and removes the notes in remove. After a crash, the place
	// has either the new note or all of the old ones.
	AddNote(ctx context.Context, at NotePlace, note string, remove []string) error
}

// NotePlace is a place for notes.
type NotePlace struct {
	Location // the location that a shard on the same disk would have
	// Number is for the store's own use.
	Number int
}

// AcrossHosts returns the places whose disks are up: the first of each host, then the second of each, and so on.
func AcrossHosts(survey Survey, places []NotePlace) []NotePlace {
	var rounds [][]NotePlace
	taken := map[string]int{}
	for _, at := range places {
		holder := survey.Holder(at.Location)
		if holder.State != Up {
			continue
		}
		round := taken[holder.Host]
		taken[holder.Host]++
		if round == len(rounds) {
			rounds = append(rounds, nil)
		}
		rounds[round] = append(rounds[round], at)
	}
	return slices.Concat(rounds...)
}
