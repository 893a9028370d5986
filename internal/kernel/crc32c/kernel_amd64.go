package crc32c

import "github.com/klauspost/cpuid/v2"

//go:generate go run ./gen -out kernel_amd64.s -pkg crc32c

func supported() bool { return cpuid.CPU.Supports(cpuid.SSE42, cpuid.AVX512F, cpuid.VPCLMULQDQ) }

//go:noescape
func fold(data *byte, groups int, factors *[2]uint64) uint32
