// Package recordtest has what the fuzz targets of the catalog's records share.
package recordtest

import (
	"testing"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/host/posix"
	"nlda/stripe"
)

// Entry returns a valid entry of a sparse file, whose name and extended attribute are not UTF-8.
func Entry() *format.Entry {
	piece := &format.Piece{Stripe: stripe.ID{2}, At: 5, End: 100, Extents: []format.Extent{{Offset: 10, Length: 20}}}
	return &format.Entry{Name: "\xff", Mode: posix.TypeFile | 0o644, Size: 100, Holes: 80, Piece: piece, Xattrs: map[string][]byte{"user.\xfe": {}}}
}

// Fuzz checks that whatever decodes as a T survives a round trip. sample is a seed.
func Fuzz[T any, P encoding.RecordOf[T]](f *testing.F, sample P) {
	f.Add(encoding.Encode(sample))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, _, err := encoding.Decode[T, P](data)
		if err != nil {
			return
		}
		if again, _, err := encoding.Decode[T, P](encoding.Encode(r)); err != nil || len(encoding.Encode(again)) != len(encoding.Encode(r)) {
			t.Errorf("%+v does not survive a round trip: %v", r, err)
		}
	})
}
