//go:build !amd64

package cauchy

func supported() []*kernel { return nil }
