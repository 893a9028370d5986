// Package textfile reads text as people's editors save it: with or without a byte-order mark, in UTF-8 or UTF-16,
// with any line ending. Bytes that are not UTF-16 pass through untouched, because file names need not be UTF-8.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	maxFileSize = 16 << 20
	maxLineSize = 1 << 20
	byteOrder   = "\ufeff"
)

// decode returns r converted to UTF-8. UTF-16 that has no byte-order mark is recognised by its zero bytes.
func decode(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	head, _ := buffered.Peek(8) // an error comes again at the next read
	var from encoding.Encoding
	switch start := string(head); {
	case strings.HasPrefix(start, "\xff\xfe\x00\x00"):
		from = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case strings.HasPrefix(start, "\x00\x00\xfe\xff"):
		from = utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case strings.HasPrefix(start, "\xff\xfe") || alternates(head, 1):
		from = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case strings.HasPrefix(start, "\xfe\xff") || alternates(head, 0):
		from = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	default:
		return buffered
	}
	return from.NewDecoder().Reader(buffered)
}

// alternates reports whether every other byte, starting at first, is zero, and no others are.
func alternates(head []byte, first int) bool {
	for i, b := range head {
		if (b == 0) != (i%2 == first) {
			return false
		}
	}
	return len(head) >= 4
}

// Read returns a small text file as UTF-8 with plain newlines. Its errors do not repeat the path.
func Read(path string) ([]byte, error) {
	var text []byte
	f, err := os.Open(path)
	if err == nil {
		defer f.Close()
		text, err = io.ReadAll(io.LimitReader(decode(f), maxFileSize+1))
	}
	if named, ok := errors.AsType[*fs.PathError](err); ok {
		err = named.Err
	}
	if err != nil {
		return nil, err
	}
	if len(text) > maxFileSize {
		return nil, errors.New("the file is larger than the limit of 16 MiB")
	}
	text = bytes.TrimPrefix(text, []byte(byteOrder))
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text))), nil
}

// Names yields the names in a list, one to a line, leaving out blank lines. With nul, names end in a zero byte
// instead and are taken exactly as they are.
func Names(r io.Reader, nul bool) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		ends, ended := "\x00", true
		if !nul {
			r, ends = decode(r), "\r\n"
		}
		scanner := bufio.NewScanner(r)
		scanner.Buffer(nil, maxLineSize)
		scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) {
			if i := bytes.IndexAny(data, ends); i >= 0 {
				return i + 1, data[:i], nil
			}
			if atEOF && len(data) > 0 {
				ended = false
				return len(data), data, nil
			}
			return 0, nil, nil
		})
		for scanner.Scan() {
			name := scanner.Text()
			if !nul {
				// If several lists were concatenated, each of them may start with a byte-order mark.
				name = strings.TrimPrefix(name, byteOrder)
				if strings.Trim(name, " \t") == "" {
					continue
				}
				if strings.Contains(name, "\x00") {
					yield("", errors.New("the list holds zero bytes: if they separate the names, add -0"))
					return
				}
			}
			if nul && strings.HasSuffix(name, "\n") && !ended {
				yield("", errors.New("the list ends in a newline rather than a zero byte: if it has one name to a line, leave out -0"))
				return
			}
			if name != "" && !yield(name, nil) {
				return
			}
		}
		if err := scanner.Err(); errors.Is(err, bufio.ErrTooLong) {
			yield("", fmt.Errorf("a name in the list is longer than %d bytes: is -0 missing, or too many?", maxLineSize))
		} else if err != nil {
			yield("", err)
		}
	}
}
