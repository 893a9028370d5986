package catalog

// These are for released_test.go, which is outside the package because it also opens the rows of a package that imports this one.
type (
	RootRecord = rootRecord
	MoveRecord = move
	DiskRecord = diskRecord
	Head       = head
)

const (
	Split  = split
	Closed = closed
)
