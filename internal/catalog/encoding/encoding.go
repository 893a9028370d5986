// Package encoding turns the catalog's records into bytes and back: as CBOR, which is then sealed or given a checksum.
// It also classifies the errors of records that cannot be read.
package encoding

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"math"

	"github.com/fxamacker/cbor/v2"

	"nlda/cryptex"
	"nlda/internal/base/fault"
)

// padding is the multiple that values are padded to before sealing. The exact length would give away the length of a name.
const padding = 32

// Strings are stored as bytes, since names need not be UTF-8. An unknown field is refused, because a release that
// skipped it could misread the record, or drop the field when rewriting it.
var (
	encoder, encoderErr = cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	decoder, decoderErr = cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed,
		ExtraReturnErrors:  cbor.ExtraDecErrorUnknownField,
		MaxArrayElements:   math.MaxInt32, // any array that was written must be readable; the record's length bounds it
	}.DecMode()
)

func init() {
	if err := errors.Join(encoderErr, decoderErr); err != nil {
		panic(err)
	}
}

// ErrMissing is the error for a record that should be there, and is not.
var ErrMissing = fault.Errorf(fault.Lost, "a catalog record is missing")

// Record is a value that is stored. Every record that is read is validated.
type Record interface{ Validate() error }

// RecordOf is a pointer to T that is a Record.
type RecordOf[T any] interface {
	*T
	Record
}

// Encode returns the CBOR of a record.
func Encode(r Record) []byte {
	data, err := encoder.Marshal(r)
	if err != nil {
		panic(fmt.Sprintf("catalog: %T cannot be encoded: %v", r, err)) // only a type can be unencodable, never a value
	}
	return data
}

// Decode reads the record at the start of data.
func Decode[T any, P RecordOf[T]](data []byte) (r P, rest []byte, err error) {
	r = new(T)
	if rest, err = decoder.UnmarshalFirst(data, r); err == nil {
		err = r.Validate()
	}
	if err == nil {
		return r, rest, nil
	}
	if _, newer := errors.AsType[*cbor.UnknownFieldError](err); newer {
		return nil, nil, fmt.Errorf("a record was written by a newer release: %w", err)
	}
	return nil, nil, fault.Errorf(fault.Lost, "a record is malformed: %w", err)
}

// Seal encodes, pads and seals a record. It opens only in the same box and with the same place.
func Seal(box *cryptex.Box, place []byte, r Record) []byte {
	data := Encode(r)
	return box.Seal(append(data, make([]byte, -len(data)&(padding-1))...), place)
}

// Unseal is the reverse of Seal. For a nil value it returns ErrMissing.
func Unseal[T any, P RecordOf[T]](box *cryptex.Box, place, sealed []byte) (P, error) {
	if sealed == nil {
		return nil, ErrMissing
	}
	data, err := box.Open(sealed, place)
	if err != nil {
		return nil, OpenError(err)
	}
	r, _, err := Decode[T, P](data)
	return r, err
}

// OpenError classifies the error of a sealed value that could not be opened: as denied if the key is missing, and otherwise as
// lost.
func OpenError(err error) error {
	if errors.Is(err, cryptex.ErrUnknownKey) {
		return fault.Errorf(fault.Denied, "%w, or a catalog record is damaged", err)
	}
	return fault.Errorf(fault.Lost, "a catalog record is damaged or forged: %w", err)
}

// IsUnreadable reports whether an error means that a record is damaged, is missing or needs a missing key, rather than that the
// table could not be reached.
func IsUnreadable(err error) bool {
	return errors.Is(err, fault.Lost) || errors.Is(err, cryptex.ErrUnknownKey)
}

// UnlessUnreadable returns nil if IsUnreadable reports true for the error, and any other error as it is.
func UnlessUnreadable(err error) error {
	if IsUnreadable(err) {
		return nil
	}
	return err
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// WithSum encodes a record with a checksum, and does not seal it. It is for records that hold no secret, and that a process must
// be able to read whichever keys it has.
func WithSum(r Record) []byte {
	data := Encode(r)
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

// OpenSummed is the reverse of WithSum.
func OpenSummed[T any, P RecordOf[T]](value []byte) (P, error) {
	end := len(value) - crc32.Size
	if end < 0 || crc32.Checksum(value[:end], castagnoli) != binary.LittleEndian.Uint32(value[end:]) {
		return nil, fault.Errorf(fault.Lost, "a catalog record is damaged: it fails its checksum")
	}
	r, _, err := Decode[T, P](value[:end])
	return r, err
}

// WithRepairHint adds the subject to the error of an unreadable record and, if the record is damaged, the command that mends it. It
// returns nil and other errors as they are.
func WithRepairHint(what string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fault.Lost):
		return fmt.Errorf("%s: %w; `fta admin check --repair` mends it", what, err)
	case IsUnreadable(err):
		return fmt.Errorf("%s: %w", what, err)
	}
	return err
}

// DecodeAll yields the records of a stream. It stops after an error.
func DecodeAll[T any, P RecordOf[T]](from io.Reader) iter.Seq2[P, error] {
	return func(yield func(P, error) bool) {
		for records := decoder.NewDecoder(from); ; {
			r := P(new(T))
			err := records.Decode(r)
			if errors.Is(err, io.EOF) {
				return
			} else if err == nil {
				err = r.Validate()
			}
			if !yield(r, err) || err != nil {
				return
			}
		}
	}
}
