//go:build nonvml

package gpu

// readNVML finds no GPUs in this build. The build is for hosts that bind all symbols at start-up, where a program that
// links go-nvml cannot start.
func readNVML() ([]Sensors, error) { return nil, nil }
