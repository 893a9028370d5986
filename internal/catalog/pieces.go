package catalog

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"

	"nlda/internal/base/fault"
	"nlda/internal/store"
	"nlda/stripe"
)

const (
	// MaxExtents is the most extents in a piece.
	MaxExtents = 8192
	// MaxInline is the most extents in a piece that an entry holds itself.
	MaxInline = 16
	// pageBits sets how many pieces of a list share a partition.
	pageBits = 12

	listPrefix = "f/"
)

// Extent is a run of a file's bytes that is not a hole.
type Extent struct {
	_      struct{} `cbor:",toarray"`
	Offset int64
	Length int64
}

// Piece is the part of a file that lies in one stripe: the bytes from Start to End. Its extents lie back to back in
// the stripe's stream from At, and what they leave out is holes.
type Piece struct {
	_          struct{} `cbor:",toarray"`
	Stripe     stripe.ID
	At         int
	Start, End int64
	Extents    []Extent
}

// Length returns the number of bytes that the piece takes in its stripe.
func (p *Piece) Length() (n int) {
	for _, x := range p.Extents {
		n += int(x.Length)
	}
	return n
}

// Slice returns the part of the piece from one offset of its file to another.
func (p *Piece) Slice(start, end int64) *Piece {
	part := &Piece{Stripe: p.Stripe, At: p.At, Start: start, End: end}
	for _, x := range p.Extents {
		part.At += int(min(max(start-x.Offset, 0), x.Length))
		if from, to := max(start, x.Offset), min(end, x.Offset+x.Length); from < to {
			part.Extents = append(part.Extents, Extent{Offset: from, Length: to - from})
		}
	}
	return part
}

// Marshal encodes the piece, unsealed.
func (p *Piece) Marshal() []byte { return encode(p) }

// UnmarshalPiece decodes a piece.
func UnmarshalPiece(data []byte) (*Piece, error) {
	p, _, err := decode[Piece](data)
	return p, err
}

func (p *Piece) validate() error {
	if p.At < 0 || p.Start < 0 || p.End <= p.Start || len(p.Extents) > MaxExtents {
		return errors.New("a piece is out of range")
	}
	at := p.Start
	for _, x := range p.Extents {
		if x.Offset < at || x.Length <= 0 || x.Length > p.End-x.Offset {
			return errors.New("a piece's extents overlap or lie outside it")
		}
		at = x.Offset + x.Length
	}
	return nil
}

// Listed is a piece with its index in a piece list. A list has only one writer, and a reader reads only as many pieces as the
// entry counts.
type Listed struct {
	List  ID
	Index int64
	Piece *Piece
}

func listScope(list ID) string { return listPrefix + list.String() }

func listPartition(list ID, index int64) string {
	return fmt.Sprintf("%s/%x", listScope(list), index>>pageBits)
}

func listKey(index int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(index)) }

// AddPieces stores pieces in their lists. Call it before committing the entries that count them.
func (c *Catalog) AddPieces(ctx context.Context, pieces []Listed) error {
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
		batches[i].Set = append(batches[i].Set, store.Row{Key: key, Value: seal(c.ring.Box(listScope(p.List)), key, p.Piece)})
	}
	_, err := c.table.Apply(ctx, batches...)
	return err
}

// Pieces yields a file's pieces in order, starting with the one that holds offset. A gap in the list is an error.
func (c *Catalog) Pieces(ctx context.Context, e *Entry, offset int64) iter.Seq2[*Piece, error] {
	return func(yield func(*Piece, error) bool) {
		if e.Piece != nil {
			yield(e.Piece, nil)
			return
		}
		// Find the last piece that starts at or before offset.
		var first int64
		for past := e.Pieces; offset > 0 && past-first > 1; {
			middle := first + (past-first)/2
			for piece, err := range c.listed(ctx, e, middle, middle+1) {
				switch {
				case err != nil:
					yield(nil, err)
					return
				case piece.Start <= offset:
					first = middle
				default:
					past = middle
				}
			}
		}
		c.listed(ctx, e, first, e.Pieces)(yield)
	}
}

// listed yields the pieces of e's list from index first up to past.
func (c *Catalog) listed(ctx context.Context, e *Entry, first, past int64) iter.Seq2[*Piece, error] {
	return func(yield func(*Piece, error) bool) {
		box, end, size := c.ring.Box(listScope(e.List)), int64(0), e.Size
		if e.Progress != nil {
			end, size = e.Progress.Start, e.Progress.End
		}
		var rows []store.Row
		for index := first; index < past; index++ {
			var err error
			if len(rows) == 0 {
				if rows, err = c.table.Scan(ctx, listPartition(e.List, index), listKey(index), listKey(past)); err != nil {
					yield(nil, err)
					return
				}
			}
			var sealed []byte
			if len(rows) > 0 && bytes.Equal(rows[0].Key, listKey(index)) {
				sealed, rows = rows[0].Value, rows[1:]
			}
			piece, err := unseal[Piece](box, listKey(index), sealed)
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
func (c *Catalog) Fork(ctx context.Context, checkpoints ...*Entry) (ID, error) {
	list, index, extents := NewID(), int64(0), 0
	var pending []Listed
	for _, checkpoint := range checkpoints {
		for piece, err := range c.Pieces(ctx, checkpoint, 0) {
			if err != nil {
				return ID{}, err
			}
			pending = append(pending, Listed{list, index, piece})
			index++
			extents += 1 + len(piece.Extents)
			if extents >= MaxExtents {
				if err := c.AddPieces(ctx, pending); err != nil {
					return ID{}, err
				}
				pending, extents = nil, 0
			}
		}
	}
	return list, c.AddPieces(ctx, pending)
}

// eachStripe calls visit for each stripe that e points at. It leaves out the first skip pieces of e's list.
func (c *Catalog) eachStripe(ctx context.Context, e *Entry, skip int64, visit func(stripe.ID) error) error {
	if err := visit(e.Origin); err != nil {
		return err
	}
	if e.Piece != nil {
		return visit(e.Piece.Stripe)
	}
	for piece, err := range c.listed(ctx, e, skip, e.Pieces) {
		if err == nil {
			err = visit(piece.Stripe)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
