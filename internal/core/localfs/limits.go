package localfs

import "nlda/internal/host/posix"

const (
	// NamesAtOnce is how much of a directory is listed, sorted and looked up together.
	NamesAtOnce = 8192
	// Workers is how many goroutines of one call work on local files at once.
	Workers = 8
)

// FilesAtOnce is how many files are looked at and opened together.
var FilesAtOnce = posix.Descriptors(8, posix.MaxMany)
