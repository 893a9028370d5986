// Package keyfile reads and changes an archive's keyring, wherever the config says that it is kept: in a file, or in a
// place that the site's own commands read and write.
package keyfile

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/base/textfile"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
)

// Read returns the keyring. All of its errors are fault.Denied.
func Read(ctx context.Context, cfg *config.Config) (*cryptex.Keyring, error) {
	source, read := "keyring "+cfg.Keyring, func() ([]byte, error) { return readFile(cfg.Keyring) }
	if cfg.KeyringCommand != "" {
		source, read = "keyring_command", func() ([]byte, error) { return run(ctx, cfg, cfg.KeyringCommand, nil) }
	}
	text, err := read()
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case errors.Is(err, fs.ErrNotExist) && cfg.KeyringCommand == "":
		return nil, fault.Errorf(fault.Denied, "the key is missing: there is no keyring at %s; restore it from your backup", cfg.Keyring)
	case err != nil:
		return nil, fault.Errorf(fault.Denied, "the key cannot be used: %s: %w", source, err)
	}
	ring, err := cryptex.ParseKeyring(text)
	if err != nil {
		return nil, fault.Errorf(fault.Denied, "wrong key: %s: %w", source, err)
	}
	return ring, nil
}

func readFile(path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && !info.IsDir() && info.Mode()&0o066 != 0 {
		return nil, fmt.Errorf("its mode is %04o, so others can read or change it: run `chmod 600` on it", info.Mode().Perm())
	}
	return textfile.Read(path)
}

// run runs a shell command in the config's folder. The standard output may be secret, so an error quotes only the standard
// error.
func run(ctx context.Context, cfg *config.Config, command string, input []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, cfg.Timeout.Duration)
	defer cancel()
	cmd := exec.CommandContext(ctx, "sh", "-c", command)
	var stderr bytes.Buffer
	cmd.Dir, cmd.Stdin, cmd.Stderr, cmd.WaitDelay = filepath.Dir(cfg.File), bytes.NewReader(input), &stderr, time.Second
	output, err := cmd.Output()
	if err != nil && ctx.Err() != nil {
		return nil, fmt.Errorf("it did not end within %s", cfg.Timeout)
	} else if err != nil {
		return nil, fmt.Errorf("%w: %.500s", err, strings.TrimSpace(stderr.String()))
	}
	return output, nil
}

// Change reads the keyring, passes it to change, and durably stores the result. It then checks that the new keyring reads
// back.
func Change(ctx context.Context, cfg *config.Config, archive cryptex.ArchiveID, change func(*cryptex.Keyring) (*cryptex.Keyring, error)) error {
	var next *cryptex.Keyring
	text := func() ([]byte, error) {
		now, err := Read(ctx, cfg)
		if err == nil && now.Archive() != archive {
			err = fault.Errorf(fault.Denied, "wrong key: the keyring has become that of archive %s", now.Archive())
		}
		if err == nil {
			next, err = change(now)
		}
		if err != nil {
			return nil, err
		}
		return next.Marshal(), nil
	}
	var err error
	switch {
	case cfg.KeyringCommand == "":
		if err = posix.Rewrite(cfg.Keyring, text); errors.Is(err, fs.ErrPermission) {
			err = fault.Mark(fault.Denied, err)
		}
	case cfg.KeyringWriteCommand == "":
		err = fault.Errorf(fault.Invalid, `the keyring comes from a command, so changing it takes a "keyring_write_command" too`)
	default:
		var input []byte
		if input, err = text(); err == nil {
			if _, err = run(ctx, cfg, cfg.KeyringWriteCommand, input); err != nil {
				err = fmt.Errorf("keyring_write_command: %w", err)
			}
		}
	}
	if err != nil {
		return err
	}
	stored, err := Read(ctx, cfg)
	if err == nil && !slices.Equal(stored.Keys(), next.Keys()) {
		err = errors.New("the keyring does not read back as it was written: has something else changed it?")
	}
	return err
}
