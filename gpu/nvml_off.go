//go:build nonvml

package gpu

// This build is for hosts that bind all symbols at start-up, which a program that links go-nvml does not survive.
func readNVML() ([]Sensors, error) { return nil, nil }
