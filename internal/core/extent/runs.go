// Package extent maps the extents of a file to their places in a stripe's stream, and turns them back into the file's bytes.
package extent

import (
	"nlda/internal/catalog"
	"nlda/stripe"
)

// EachRun calls f for each run of a piece's data that lies between the file offsets from and to. f gets the run's offset in the
// file, its offset at in the stripe's stream, and its length n.
func EachRun(piece *catalog.Piece, from, to int64, f func(offset int64, at, n int) error) error {
	at := piece.At
	for _, x := range piece.Extents {
		if start, end := max(x.Offset, from), min(x.Offset+x.Length, to); start < end {
			if err := f(start, at+int(start-x.Offset), int(end-start)); err != nil {
				return err
			}
		}
		at += int(x.Length)
	}
	return nil
}

// EachSpan is like EachRun, but gives f the bytes of each run, which lie in buf.
func EachSpan(buf *stripe.Buffer, piece *catalog.Piece, from, to int64, f func(offset int64, spans [][]byte) error) error {
	return EachRun(piece, from, to, func(offset int64, at, n int) error { return f(offset, buf.Spans(nil, at, n)) })
}
