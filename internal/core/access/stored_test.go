package access_test

import (
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/host/posix"
)

func TestAShareOutlivesAPutUnlessTheLocalFileHasChangedTheSamePart(t *testing.T) {
	type attrs struct{ mode, gid uint32 }
	const dir, file = posix.TypeDir, posix.TypeFile
	for name, c := range map[string]struct {
		put, shared, again, want attrs
		madeByMkdir              bool
	}{
		"nothing has changed":     {put: attrs{dir | 0o700, 1}, shared: attrs{dir | 0o2750, 2}, again: attrs{dir | 0o700, 1}, want: attrs{dir | 0o2750, 2}},
		"others lose their read":  {put: attrs{file | 0o644, 1}, shared: attrs{file | 0o664, 2}, again: attrs{file | 0o640, 1}, want: attrs{file | 0o660, 2}},
		"it is made private":      {put: attrs{file | 0o644, 1}, shared: attrs{file | 0o666, 1}, again: attrs{file | 0o600, 1}, want: attrs{file | 0o600, 1}},
		"it gets another group":   {put: attrs{file | 0o600, 1}, shared: attrs{file | 0o660, 2}, again: attrs{file | 0o600, 3}, want: attrs{file | 0o600, 3}},
		"it gets the same group":  {put: attrs{file | 0o600, 1}, shared: attrs{file | 0o660, 2}, again: attrs{file | 0o600, 2}, want: attrs{file | 0o660, 2}},
		"set-id bits do not pass": {put: attrs{file | 0o2755, 1}, shared: attrs{file | 0o4755, 2}, again: attrs{file | 0o2755, 1}, want: attrs{file | 0o755, 2}},
		"only a group was given": {
			put: attrs{dir | 0o755, 1}, shared: attrs{dir | 0o755, 2}, again: attrs{dir | 0o700, 1}, want: attrs{dir | 0o750, 2}, madeByMkdir: true,
		},
		"a project's directory": {
			put: attrs{dir | 0o755, 1}, shared: attrs{dir | 0o2770, 2}, again: attrs{dir | 0o700, 3}, want: attrs{dir | 0o2770, 2}, madeByMkdir: true,
		},
	} {
		was := &catalog.Entry{Mode: c.put.mode, GID: c.put.gid}
		if !c.madeByMkdir {
			was.Source.Inode = 7
		}
		old := &catalog.Entry{Mode: c.shared.mode, GID: c.shared.gid}
		access.NoteShare(old, was)
		for range 2 {
			e := &catalog.Entry{Mode: c.again.mode, GID: c.again.gid}
			if access.KeepShare(e, old); (attrs{e.Mode, e.GID}) != c.want {
				t.Errorf("%s: it has the mode %o and the group %d", name, e.Mode, e.GID)
			}
			old = e
		}
	}
}
