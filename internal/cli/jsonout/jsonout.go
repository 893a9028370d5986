// Package jsonout has the shapes of what the commands print with --json, apart from the simulators' results. Scripts depend on
// them: a field may be added, but none may be renamed, removed or given another type.
package jsonout

import (
	"encoding/json"
	"fmt"
	"io"
)

// Print writes a value on a line of its own.
func Print[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// Array writes an array an element at a time, since it can be longer than memory.
type Array[T any] struct {
	out  io.Writer
	open bool
}

// NewArray returns an empty array that is written to w.
func NewArray[T any](w io.Writer) *Array[T] { return &Array[T]{out: w} }

// Add writes an element.
func (j *Array[T]) Add(value T) error {
	separator := ","
	if !j.open {
		separator, j.open = "[", true
	}
	fmt.Fprint(j.out, separator)
	return Print(j.out, value)
}

// Close ends the array.
func (j *Array[T]) Close() {
	if !j.open {
		fmt.Fprint(j.out, "[")
	}
	fmt.Fprintln(j.out, "]")
}
