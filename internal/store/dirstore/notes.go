package dirstore

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"nlda/internal/store"
)

// notePrefix starts the file name of a note. The note's text is the rest of the name, and the file, which lies beside the
// label, is empty. So a note can be written even on a full disk.
const notePrefix = "note."

// NotePlaces implements store.Notes. Each disk is a place.
func (s *Store) NotePlaces(ctx context.Context) ([]store.NotePlace, error) {
	survey, err := s.Survey(ctx)
	if err != nil {
		return nil, err
	}
	var places []store.NotePlace
	for _, d := range survey.Disks() {
		places = append(places, store.NotePlace{Location: store.Location{Disk: d.ID}})
	}
	return store.AcrossHosts(survey, places), nil
}

// ReadNotes implements store.Notes.
func (s *Store) ReadNotes(ctx context.Context, at store.NotePlace) (notes []string, err error) {
	d, err := s.mounted(ctx, at.Disk)
	if err != nil {
		return nil, err
	}
	files, err := os.ReadDir(d.Path)
	for _, file := range files {
		if note, is := strings.CutPrefix(file.Name(), notePrefix); is {
			notes = append(notes, note)
		}
	}
	return notes, err
}

// AddNote implements store.Notes.
func (s *Store) AddNote(ctx context.Context, at store.NotePlace, note string, remove []string) error {
	d, err := s.mounted(ctx, at.Disk)
	if err != nil {
		return err
	}
	f, err := s.fs.Create(filepath.Join(d.Path, notePrefix+note))
	if err == nil {
		err = f.Close()
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := s.fs.SyncDir(d.Path); err != nil {
		return err
	}
	for _, old := range remove {
		if err := s.fs.Remove(filepath.Join(d.Path, notePrefix+old)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
