package fta

import (
	"errors"
	"io/fs"
	"os"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// maxSightings bounds those that a job keeps.
const maxSightings = 1024

func shortHostname() string {
	name, _ := os.Hostname() // a mover with no name still works
	name, _, _ = strings.Cut(name, ".")
	return name
}

// Expect makes sure that a local directory is the same here as where a request comes from, and keeps that for Submit.
func (a *Archive) Expect(s posix.DirIdentity) error {
	here, err := a.agent.Identify(s.Path)
	switch {
	case report.IsStoreError(err):
		return err
	case errors.Is(err, fs.ErrPermission):
		return fault.Errorf(fault.Denied, "%s, on the mover %s: %w", s.Path, shortHostname(), err)
	case err != nil || !here.Same(s):
		return fault.Errorf(fault.Invalid, "%s is not the same directory on the mover %s: use a file system that both hosts have mounted, or a pipe",
			s.Path, shortHostname())
	case a.sightings != nil && len(*a.sightings) < maxSightings:
		*a.sightings = append(*a.sightings, s)
	}
	return nil
}
