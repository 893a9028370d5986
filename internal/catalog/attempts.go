package catalog

import (
	"context"
	"encoding/binary"

	"nlda/internal/store"
)

// A row here is a command that has moved on from one daemon to another. It is never removed, since the first may wake at any time.
const attemptsPartition = "attempts"

func (c *Catalog) readAttempt(ctx context.Context, command ID) (uint32, store.Row, error) {
	values, err := c.table.Get(ctx, attemptsPartition, command[:])
	if err != nil {
		return 0, store.Row{}, err
	}
	var number [4]byte
	copy(number[:], values[0])
	return binary.BigEndian.Uint32(number[:]), store.Row{Key: command[:], Value: values[0]}, nil
}

// LatestAttempt returns the highest number that has been noted for a command, or zero.
func (c *Catalog) LatestAttempt(ctx context.Context, command ID) (uint32, error) {
	latest, _, err := c.readAttempt(ctx, command)
	return latest, err
}

// NoteAttempt raises that number.
func (c *Catalog) NoteAttempt(ctx context.Context, command ID, number uint32) error {
	for {
		latest, old, err := c.readAttempt(ctx, command)
		if err != nil || latest >= number {
			return err
		}
		set := store.Row{Key: old.Key, Value: binary.BigEndian.AppendUint32(nil, number)}
		if done, err := c.apply(ctx, store.Batch{Partition: attemptsPartition, If: []store.Row{old}, Set: []store.Row{set}}); done || err != nil {
			return err
		}
	}
}
