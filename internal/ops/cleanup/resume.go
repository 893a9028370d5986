package cleanup

import (
	"context"
	"crypto/sha256"
	"fmt"
	"path"
	"sync"

	"nlda/internal/catalog"
	"nlda/internal/core/scan"
)

// A source that does not exist is a mistake, unless an earlier run of the same command has removed it. So a cleanup leaves a mark in the
// catalog before it removes anything, and takes that away once it has removed everything.

// markOf returns the id of the mark. It stands for the user, the sources and where they go.
func markOf(a Archive, settings scan.Settings) (catalog.ID, error) {
	sum, workDir := sha256.New(), settings.Files.Absolute(".")
	fmt.Fprintf(sum, "removal %d %q", a.User().Caller().UID, settings.Dest)
	for src, err := range settings.Sources.All() {
		if err != nil {
			return catalog.ID{}, err
		} else if !path.IsAbs(src.Path) {
			src.Path = workDir + "/" + src.Path
		}
		fmt.Fprintf(sum, " %q %q", path.Clean(src.Path), src.Target)
	}
	return catalog.ID(sum.Sum(nil)), nil
}

// archived returns a function that reports whether the archive has something at a path.
func archived(a Archive) func(context.Context, string) bool {
	var mu sync.Mutex
	resolver := a.Tree().NewResolver()
	return func(ctx context.Context, path string) bool {
		mu.Lock()
		defer mu.Unlock()
		_, err := resolver.Resolve(ctx, path)
		return err == nil
	}
}
