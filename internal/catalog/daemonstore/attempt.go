package daemonstore

import (
	"context"
	"encoding/binary"

	"nlda/internal/catalog/format"
	"nlda/internal/store"
)

// attemptsPartition has a row for each command that has failed over from one daemon to another, with the number of its latest
// attempt. A row is never removed, because the earlier daemon may only be paused and can resume at any time. Only a put that
// removes its sources keeps a row here for a while, under an id that is no attempt's.
const attemptsPartition = "attempts"

func (s *Store) readAttempt(ctx context.Context, command format.ID) (uint32, store.Row, error) {
	values, err := s.rows.Table.Get(ctx, attemptsPartition, command[:])
	if err != nil {
		return 0, store.Row{}, err
	}
	var number [4]byte
	copy(number[:], values[0])
	return binary.BigEndian.Uint32(number[:]), store.Row{Key: command[:], Value: values[0]}, nil
}

// LatestAttempt returns the highest number that has been noted for a command, or zero.
func (s *Store) LatestAttempt(ctx context.Context, command format.ID) (uint32, error) {
	latest, _, err := s.readAttempt(ctx, command)
	return latest, err
}

// NoteAttempt records the number of a command's attempt, unless a higher one is recorded already.
func (s *Store) NoteAttempt(ctx context.Context, command format.ID, number uint32) error {
	for {
		latest, old, err := s.readAttempt(ctx, command)
		if err != nil || latest >= number {
			return err
		}
		set := store.Row{Key: old.Key, Value: binary.BigEndian.AppendUint32(nil, number)}
		if done, err := s.rows.Apply(ctx, store.Batch{Partition: attemptsPartition, If: []store.Row{old}, Set: []store.Row{set}}); done || err != nil {
			return err
		}
	}
}

// ForgetAttempts removes what has been noted for a command.
func (s *Store) ForgetAttempts(ctx context.Context, command format.ID) error {
	_, err := s.rows.Apply(ctx, store.Batch{Partition: attemptsPartition, Set: []store.Row{{Key: command[:]}}})
	return err
}
