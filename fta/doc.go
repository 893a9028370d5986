// Package fta opens an archive, and puts, gets, lists and checks files in it. It does from Go all that the fta command does, and
// docs/go.md shows how to use it from another module.
//
// Archive paths are slash-separated bytes, taken from the root whether or not they start with a slash. Symbolic links in them are
// not followed. Where a method takes sources, one that names nothing is tried as a glob.
//
// A call that works on many files goes on after one has failed. It tells a [Watch] of each, and ends with one of the kinds of error
// that are declared here. Nil means that all of the work is done and durable.
//
// Most types here are aliases of those in the internal package that does the work, where their fields are documented. Use them only
// by the names that they have here.
//
// # Compatibility
//
// A program that was written for one release compiles and works with every later one, and what a release has stored opens in every
// later one. Later releases may add fields to structs, so write struct literals with field names. They may also add values to the
// kinds and states that say so.
package fta
