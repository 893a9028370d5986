package catalog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"

	"github.com/fxamacker/cbor/v2"

	"nlda/cryptex"
	"nlda/internal/base/fault"
)

// padding blurs the length of a sealed value, which would otherwise give away the length of a name.
const padding = 32

// Strings are stored as bytes, since names need not be UTF-8. An unknown field is refused, because a release that
// skipped it could misread the record, or drop the field when rewriting it.
var (
	encoder, encoderErr = cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	decoder, decoderErr = cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed,
		ExtraReturnErrors:  cbor.ExtraDecErrorUnknownField,
		MaxArrayElements:   math.MaxInt32, // what can be written must be read, and the record's own length bounds it
	}.DecMode()
)

func init() {
	if err := errors.Join(encoderErr, decoderErr); err != nil {
		panic(err)
	}
}

var errMissing = fault.Errorf(fault.Lost, "a catalog record is missing")

// record is a value that is stored, and can say whether it makes sense.
type record interface{ validate() error }

type recordOf[T any] interface {
	*T
	record
}

func encode(r record) []byte {
	data, err := encoder.Marshal(r)
	if err != nil {
		panic(fmt.Sprintf("catalog: %T cannot be encoded: %v", r, err)) // a fault in the type, never in its value
	}
	return data
}

// decode reads the record at the start of data.
func decode[T any, P recordOf[T]](data []byte) (r P, rest []byte, err error) {
	r = new(T)
	if rest, err = decoder.UnmarshalFirst(data, r); err == nil {
		err = r.validate()
	}
	if err == nil {
		return r, rest, nil
	}
	if _, newer := errors.AsType[*cbor.UnknownFieldError](err); newer {
		return nil, nil, fmt.Errorf("a record was written by a newer release: %w", err)
	}
	return nil, nil, fault.Errorf(fault.Lost, "a record is malformed: %w", err)
}

func seal(box *cryptex.Box, place []byte, r record) []byte {
	data := encode(r)
	return box.Seal(append(data, make([]byte, -len(data)&(padding-1))...), place)
}

func unseal[T any, P recordOf[T]](box *cryptex.Box, place, sealed []byte) (P, error) {
	if sealed == nil {
		return nil, errMissing
	}
	data, err := box.Open(sealed, place)
	if err != nil {
		return nil, unopened(err)
	}
	r, _, err := decode[T, P](data)
	return r, err
}

// unopened gives its kind to the error of a sealed value that did not open.
func unopened(err error) error {
	if errors.Is(err, cryptex.ErrUnknownKey) {
		return fault.Errorf(fault.Denied, "%w, or a catalog record is damaged", err)
	}
	return fault.Errorf(fault.Lost, "a catalog record is damaged or forged: %w", err)
}

// unreadable reports whether an error is that of a record that was fetched, and could not be opened.
func unreadable(err error) bool {
	return errors.Is(err, fault.Lost) || errors.Is(err, cryptex.ErrUnknownKey)
}

// unlessUnreadable returns an error, unless it is that of a record that could not be opened.
func unlessUnreadable(err error) error {
	if unreadable(err) {
		return nil
	}
	return err
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// withSum encodes a record that is no secret, and that a process must be able to read whichever keys it has.
func withSum(r record) []byte {
	data := encode(r)
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

func openSummed[T any, P recordOf[T]](value []byte) (P, error) {
	end := len(value) - crc32.Size
	if end < 0 || crc32.Checksum(value[:end], castagnoli) != binary.LittleEndian.Uint32(value[end:]) {
		return nil, fault.Errorf(fault.Lost, "a catalog record is damaged: it fails its checksum")
	}
	r, _, err := decode[T, P](value[:end])
	return r, err
}
