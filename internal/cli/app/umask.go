package app

import (
	"syscall"

	"nlda/internal/host/posix"
)

// KeepOwnerAccess takes the owner's bits out of the process's umask. With them, fta could not open its own shards, catalog, journals
// and temporary files again. A chmod after each creation would leave such a file behind at a crash.
//
// posix.Umask still returns the umask that the process began with, which limits the modes of new entries in the archive.
func KeepOwnerAccess() { syscall.Umask(int(posix.Umask() &^ 0o700)) }

// DenyWritesByOthers is for a command that makes an archive's folders, where whoever can write could replace the keyring or delete shards.
func DenyWritesByOthers() { syscall.Umask(int(posix.Umask()&^0o700 | 0o002)) }
