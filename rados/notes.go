package rados

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"nlda/internal/store"
	"nlda/rados/internal/librados"
)

// notePlaces is how many objects keep notes, in the markers' namespace. They are placed by fixed keys rather than steered to
// chosen OSDs, so that they are found again however the cluster changes. A note is a key in such an object's map.
const notePlaces = 32

// maxNotes limits one reading of a place. It is far more than a place ever has.
const maxNotes = 1000

func (s *shards) NotePlaces(ctx context.Context) ([]store.NotePlace, error) {
	current, err := s.timelySurvey(ctx)
	if err != nil {
		return nil, err
	}
	groups, places := len(current.Groups), make([]store.NotePlace, notePlaces)
	for number := range places {
		n := groupOf(s.markerKeys.hasher.hash(key(number)), groups)
		places[number] = store.NotePlace{Location: store.Location{Slot: slotOf(s.shardKeys.of(n, groups), current.Groups[n].Generation)}, Number: number}
	}
	return store.AcrossHosts(current, places), nil
}

func noteObject(at store.NotePlace) librados.Object {
	return librados.Object{Name: fmt.Sprint("notes.", at.Number), Locator: key(at.Number).String()}
}

func (s *shards) ReadNotes(ctx context.Context, at store.NotePlace) (notes []string, err error) {
	k, _ := splitSlot(at.Location)
	err = s.guard(ctx, k, func(ctx context.Context) error {
		pairs, _, err := s.markerPool.Scan(ctx, noteObject(at), "", "", maxNotes)
		for _, pair := range pairs {
			notes = append(notes, string(pair.Key))
		}
		return err
	})
	if errors.Is(err, syscall.ENOENT) {
		return nil, nil
	}
	return notes, err
}

func (s *shards) AddNote(ctx context.Context, at store.NotePlace, note string, remove []string) error {
	change := []librados.Pair{{Key: []byte(note), Value: []byte{1}}}
	for _, old := range remove {
		change = append(change, librados.Pair{Key: []byte(old)})
	}
	k, _ := splitSlot(at.Location)
	return s.guard(ctx, k, func(ctx context.Context) error { return s.markerPool.Swap(ctx, noteObject(at), nil, change) })
}
