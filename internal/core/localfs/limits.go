package localfs

import "nlda/internal/host/posix"

const (
	// NamesAtOnce is how much of a directory is listed, sorted and looked up together.
	NamesAtOnce = 8192
	// RunLength is the most files of one directory that a goroutine takes at once, and an agent in one request.
	RunLength = 16
	// A local file system has no round trips to fill. There, fewer goroutines with longer runs spend less on locks and on requests.
	localWorkers, localRunLength = 8, 128
)

var (
	// Workers is how many goroutines in one stage of a call work on local files at once. It is enough to fill the round trips of a
	// parallel file system.
	Workers = posix.Descriptors(32, 64)
	// FilesAhead is how many files a stage may have opened or read before the next stage wants them.
	FilesAhead = max(RunLength, posix.Descriptors(16, 1024))
)
