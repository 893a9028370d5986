package main

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// escape makes text safe to show: whatever could move the cursor, forge a line or is not UTF-8 is spelt out.
func escape(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == '\n':
			b.WriteString(`\n`)
		case r == '\t':
			b.WriteString(`\t`)
		case r == utf8.RuneError && size == 1 || !unicode.IsGraphic(r):
			for i := range size {
				fmt.Fprintf(&b, `\x%02x`, s[i])
			}
		default:
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

// escapeLines is escape for text that is meant to have several lines.
func escapeLines(s string) string {
	lines := strings.Split(strings.ReplaceAll(strings.TrimSpace(s), "\t", "  "), "\n")
	for i, line := range lines {
		lines[i] = escape(line)
	}
	return strings.Join(lines, "\n")
}

// quote returns a name as it is if that is safe to show, and otherwise in a form that a shell reads back.
func quote(name string) string {
	if escape(name) == name && strings.TrimSpace(name) == name {
		return name
	}
	return "$'" + escape(strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(name)) + "'"
}

// name returns a name for standard output: its own bytes for a program, quoted for a terminal.
func (a *app) name(name string) string {
	if a.outTerminal {
		return quote(name)
	}
	return name
}

func size(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

func sizeIf(human bool, n int64) string {
	if human {
		return strings.ReplaceAll(size(n), " ", "")
	}
	return strconv.FormatInt(n, 10)
}

func count(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return humanize.Comma(n) + " " + many
}

// jsonPath is a path in JSON, whose strings cannot hold every name. For one that is not UTF-8, path is only a
// likeness and path_base64 has the bytes.
type jsonPath struct {
	Path       string `json:"path"`
	PathBase64 []byte `json:"path_base64,omitempty"`
}

func newJSONPath(path string) jsonPath { return jsonPath{path, bytesUnlessUTF8(path)} }

func bytesUnlessUTF8(s string) []byte {
	if utf8.ValidString(s) {
		return nil
	}
	return []byte(s)
}

// printJSON writes a value on a line of its own.
func printJSON[T any](a *app, value T) error {
	encoder := json.NewEncoder(a.out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// jsonArray writes an array an element at a time, since it can be longer than memory.
type jsonArray[T any] struct {
	app  *app
	open bool
}

func (j *jsonArray[T]) add(value T) error {
	separator := ","
	if !j.open {
		separator, j.open = "[", true
	}
	fmt.Fprint(j.app.out, separator)
	return printJSON(j.app, value)
}

func (j *jsonArray[T]) close() {
	if !j.open {
		fmt.Fprint(j.app.out, "[")
	}
	fmt.Fprintln(j.app.out, "]")
}

// shellWord returns a path in a form that can be pasted into a shell.
func shellWord(path string) string {
	if quoted := quote(path); quoted != path || !strings.ContainsAny(path, " \"'\\$`&|;<>()*?[]{}!#~") {
		return quoted
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}
