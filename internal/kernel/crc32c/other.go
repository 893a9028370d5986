//go:build !amd64

package crc32c

func supported() bool { return false }

func fold(*byte, int, *[2]uint64) uint32 { panic("crc32c: this processor has no kernel") }
