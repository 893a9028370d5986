//go:build !amd64

package gcm

func newKernel(*[32]byte) Cipher { return nil }
