package gpu

// Sensors is what NVML says of one GPU. A figure that the GPU or its driver does not give is nil.
type Sensors struct {
	UUID, Name  string
	Watts       *float64
	Joules      *float64 // since the driver was loaded
	Celsius     *float64
	Utilisation *float64 // the share of recent time in which any kernel ran, from 0 to 1
	// CorrectedErrors and UncorrectedErrors are those that ECC has met since the driver was loaded.
	CorrectedErrors, UncorrectedErrors *uint64

	exclusive bool // only one process at a time may use the GPU
}

// ReadSensors returns the figures of every GPU of the host, whether or not a Codec uses it. Without NVIDIA's driver there
// are none, and no error. With an error it still returns the GPUs that answered. It is safe for concurrent use.
func ReadSensors() ([]Sensors, error) { return readNVML() }

// unusable reports whether Auto must leave a GPU alone, because its memory has failed or because using it would lock out
// other processes.
func (s Sensors) unusable() bool {
	return s.exclusive || s.UncorrectedErrors != nil && *s.UncorrectedErrors > 0
}
