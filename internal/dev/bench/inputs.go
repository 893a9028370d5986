package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
)

// The data is random, so that a peer gains nothing from finding repeats.
func randomBytes() *rand.ChaCha8 { return rand.NewChaCha8([32]byte{1}) }

func noInput(dir string) error { return os.Mkdir(dir, 0o755) }

func largeFile(size int64) func(dir string) error {
	return func(dir string) error {
		if err := os.Mkdir(dir, 0o755); err != nil {
			return err
		}
		f, err := os.Create(filepath.Join(dir, "large"))
		if err != nil {
			return err
		}
		_, err = io.CopyN(f, randomBytes(), size)
		return errors.Join(err, f.Close())
	}
}

func smallFiles(count, perDir, maxSize int) func(dir string) error {
	return func(dir string) error {
		source, data := randomBytes(), make([]byte, maxSize)
		sizes := rand.New(source)
		for i := range count {
			sub := dir
			if perDir < count {
				sub = filepath.Join(dir, fmt.Sprint("d", i/perDir))
			}
			if i%perDir == 0 {
				if err := os.MkdirAll(sub, 0o755); err != nil {
					return err
				}
			}
			contents := data[:sizes.IntN(maxSize+1)]
			if _, err := source.Read(contents); err != nil {
				return err
			}
			if err := os.WriteFile(filepath.Join(sub, fmt.Sprintf("file-%07d.dat", i)), contents, 0o644); err != nil {
				return err
			}
		}
		return nil
	}
}
