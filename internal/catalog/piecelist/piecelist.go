// Package piecelist keeps the piece lists, which say where the data is of each file that has more than one piece.
package piecelist

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
	"nlda/stripe"
)

const (
	// pageBits sets how many pieces of a list share a partition.
	pageBits = 12

	// Prefix starts the name of each partition of a list.
	Prefix = "f/"
)

// Lists is the piece lists of a catalog. It is safe for concurrent use.
type Lists struct{ rows rowstore.Store }

// New returns the piece lists that are kept in rows.
func New(rows rowstore.Store) *Lists { return &Lists{rows} }

// Listed is a piece with its index in a piece list. A list has only one writer, and a reader reads only as many pieces as the
// entry counts.
type Listed struct {
	List  format.ID
	Index int64
	Piece *format.Piece
}

func listScope(list format.ID) string { return Prefix + list.String() }

func listPartition(list format.ID, index int64) string {
	return fmt.Sprintf("%s/%x", listScope(list), index>>pageBits)
}

func listKey(index int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(index)) }

// AddPieces stores pieces in their lists. Call it before committing the entries that count them.
func (l *Lists) AddPieces(ctx context.Context, pieces []Listed) error {
	if len(pieces) == 0 {
		return nil
	}
	var batches []store.Batch
	position := map[string]int{}
	for _, p := range pieces {
		partition, key := listPartition(p.List, p.Index), listKey(p.Index)
		i, ok := position[partition]
		if !ok {
			i, position[partition] = len(batches), len(batches)
			batches = append(batches, store.Batch{Partition: partition})
		}
		batches[i].Set = append(batches[i].Set, store.Row{Key: key, Value: encoding.Seal(l.rows.Ring.Box(listScope(p.List)), key, p.Piece)})
	}
	_, err := l.rows.Table.Apply(ctx, batches...)
	return err
}

// Pieces yields a file's pieces in order, starting with the one that holds offset. A gap in the list is an error.
func (l *Lists) Pieces(ctx context.Context, e *format.Entry, offset int64) iter.Seq2[*format.Piece, error] {
	return func(yield func(*format.Piece, error) bool) {
		if e.Piece != nil {
			yield(e.Piece, nil)
			return
		}
		var first int64
		if offset > 0 && e.Pieces > 1 {
			var err error
			if first, _, err = l.find(ctx, e, offset); err != nil {
				yield(nil, err)
				return
			}
		}
		l.listed(ctx, e, first, e.Pieces)(yield)
	}
}

// PieceAt returns the piece that holds an offset within a file. A file that is all holes may have none, and then it returns nil.
func (l *Lists) PieceAt(ctx context.Context, e *format.Entry, offset int64) (*format.Piece, error) {
	if e.Pieces == 0 {
		return e.Piece, nil
	}
	_, piece, err := l.find(ctx, e, offset)
	if err == nil && (offset < piece.Start || offset >= piece.End) {
		return nil, fault.Errorf(fault.Lost, "none of its pieces holds the offset %d", offset)
	}
	return piece, err
}

// find returns the last piece of a list that starts at or before offset, or else the first. The pieces of most files are about equally
// long, so the first guesses go by proportion, and as a rule one of them is right.
func (l *Lists) find(ctx context.Context, e *format.Entry, offset int64) (index int64, found *format.Piece, err error) {
	const proportionalGuesses = 3
	first, past, start, end := int64(0), e.Pieces, int64(0), e.Size
	for guesses := 0; first < past; guesses++ {
		guess := first + (past-first)/2
		if guesses < proportionalGuesses && start <= offset && offset < end {
			guess = min(past-1, first+int64(float64(offset-start)/float64(end-start)*float64(past-first)))
		}
		for piece, err := range l.listed(ctx, e, guess, guess+1) {
			switch {
			case err != nil:
				return 0, nil, err
			case piece.Start <= offset && offset < piece.End:
				return guess, piece, nil
			case piece.Start <= offset:
				index, found, first, start = guess, piece, guess+1, piece.End
			case guess == 0:
				return 0, piece, nil
			default:
				past, end = guess, piece.Start
			}
		}
	}
	return index, found, nil
}

// listed yields the pieces of e's list from index first up to past.
func (l *Lists) listed(ctx context.Context, e *format.Entry, first, past int64) iter.Seq2[*format.Piece, error] {
	return func(yield func(*format.Piece, error) bool) {
		box, end, size := l.rows.Ring.Box(listScope(e.List)), int64(0), e.Size
		if e.Progress != nil {
			end, size = e.Progress.Start, e.Progress.End
		}
		var rows []store.Row
		for index := first; index < past; index++ {
			var err error
			if len(rows) == 0 {
				if rows, err = l.rows.Table.Scan(ctx, listPartition(e.List, index), listKey(index), listKey(past)); err != nil {
					yield(nil, err)
					return
				}
			}
			var sealed []byte
			if len(rows) > 0 && bytes.Equal(rows[0].Key, listKey(index)) {
				sealed, rows = rows[0].Value, rows[1:]
			}
			piece, err := encoding.Unseal[format.Piece](box, listKey(index), sealed)
			if err == nil && ((index > first || index == 0) && piece.Start != end || index == e.Pieces-1 && piece.End != size) {
				err = fault.Errorf(fault.Lost, "it does not follow on from its neighbours")
			}
			if err != nil {
				yield(nil, fmt.Errorf("piece %d: %w", index, err))
				return
			}
			end = piece.End
			if !yield(piece, nil) {
				return
			}
		}
	}
}

// Fork copies the pieces of a checkpoint, and of any parts that follow it, to a new list for the caller to continue. The old list
// cannot be continued, because the put that wrote it may only be paused, and a list must have one writer.
func (l *Lists) Fork(ctx context.Context, checkpoints ...*format.Entry) (format.ID, error) {
	list, index, extents := format.NewID(), int64(0), 0
	var pending []Listed
	for _, checkpoint := range checkpoints {
		for piece, err := range l.Pieces(ctx, checkpoint, 0) {
			if err != nil {
				return format.ID{}, err
			}
			pending = append(pending, Listed{list, index, piece})
			index++
			extents += 1 + len(piece.Extents)
			if extents >= format.MaxExtents {
				if err := l.AddPieces(ctx, pending); err != nil {
					return format.ID{}, err
				}
				pending, extents = nil, 0
			}
		}
	}
	return list, l.AddPieces(ctx, pending)
}

// PiecesBetween yields the pieces of an entry's list from the index first up to past.
func (l *Lists) PiecesBetween(ctx context.Context, e *format.Entry, first, past int64) iter.Seq2[*format.Piece, error] {
	return l.listed(ctx, e, first, min(past, e.Pieces))
}

// PiecesFrom yields a file's pieces in order, but for the first skip pieces of its list.
func (l *Lists) PiecesFrom(ctx context.Context, e *format.Entry, skip int64) iter.Seq2[*format.Piece, error] {
	if e.Piece != nil {
		return l.Pieces(ctx, e, 0)
	}
	return l.listed(ctx, e, skip, e.Pieces)
}

// DropPiece removes a piece from its list, if it lies in the given stripe.
func (l *Lists) DropPiece(ctx context.Context, list format.ID, index int64, in stripe.ID) error {
	partition, key := listPartition(list, index), listKey(index)
	values, err := l.rows.Table.Get(ctx, partition, key)
	if err != nil {
		return err
	}
	if piece, err := encoding.Unseal[format.Piece](l.rows.Ring.Box(listScope(list)), key, values[0]); err != nil || piece.Stripe != in {
		return encoding.UnlessUnreadable(err)
	}
	_, err = l.rows.Apply(ctx, store.Batch{Partition: partition, If: []store.Row{{Key: key, Value: values[0]}}, Set: []store.Row{{Key: key}}})
	return err
}

// DropPieces removes the pieces in the stripes for which gone returns true. It skips the lists for which inUse returns true, and
// the pieces that cannot be read.
func (l *Lists) DropPieces(ctx context.Context, inUse func(list format.ID) (bool, error), gone func(stripe.ID) (bool, error)) error {
	for partition, err := range l.rows.Table.Partitions(ctx, Prefix) {
		if err != nil {
			return err
		}
		digits, _, _ := strings.Cut(strings.TrimPrefix(partition, Prefix), "/")
		list, ok := format.ParseID(digits)
		if used, err := inUse(list); err != nil {
			return err
		} else if used || !ok {
			continue
		}
		if err := l.dropFrom(ctx, list, partition, gone); err != nil {
			return err
		}
	}
	return nil
}

func (l *Lists) dropFrom(ctx context.Context, list format.ID, partition string, gone func(stripe.ID) (bool, error)) error {
	batch, box := store.Batch{Partition: partition}, l.rows.Ring.Box(listScope(list))
	for row, err := range store.Rows(ctx, l.rows.Table, partition, nil, nil) {
		if encoding.UnlessUnreadable(err) != nil {
			return err
		}
		piece, err := encoding.Unseal[format.Piece](box, row.Key, row.Value)
		if err != nil {
			continue
		}
		if is, err := gone(piece.Stripe); err != nil {
			return err
		} else if is {
			batch.Set = append(batch.Set, store.Row{Key: row.Key})
		}
	}
	if len(batch.Set) == 0 {
		return nil
	}
	_, err := l.rows.Apply(ctx, batch)
	return err
}
