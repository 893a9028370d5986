//go:build !nonvml

package gpu

import (
	"cmp"
	"fmt"
	"sync"
	"time"

	"github.com/NVIDIA/go-nvml/pkg/nvml"

	"nlda/gpu/internal/guard"
)

// NVML is started once and never shut down, because go-nvml changes global variables when it does either.
//
// go-nvml binds each function at its first call, and the process dies if the library is not loaded or lacks that function.
// So no function is called before Init has succeeded, and callNVML looks up each symbol before it makes the call.
var (
	nvmlGuard   = guard.New(30 * time.Second)
	nvmlMu      sync.Mutex
	nvmlStarted bool
)

func readNVML() ([]Sensors, error) {
	all, err := guard.Call(nvmlGuard, func() ([]Sensors, error) {
		nvmlMu.Lock()
		defer nvmlMu.Unlock()
		if !nvmlStarted {
			switch result := nvml.Init(); result {
			case nvml.SUCCESS:
				nvmlStarted = true
			case nvml.ERROR_LIBRARY_NOT_FOUND, nvml.ERROR_DRIVER_NOT_LOADED:
				return nil, nil
			default:
				return nil, result
			}
		}
		return readAll()
	})
	if err != nil {
		err = fmt.Errorf("NVML: %w", err)
	}
	return all, err
}

func readAll() (all []Sensors, first error) {
	count, err := callNVML("nvmlDeviceGetCount_v2", nvml.DeviceGetCount)
	if err != nil {
		return nil, err
	}
	for index := range count {
		if s, err := readOne(index); err != nil {
			first = cmp.Or(first, fmt.Errorf("GPU %d: %w", index, err))
		} else {
			all = append(all, s)
		}
	}
	return all, first
}

func readOne(index int) (s Sensors, err error) {
	d, err := callNVML("nvmlDeviceGetHandleByIndex_v2", func() (nvml.Device, nvml.Return) { return nvml.DeviceGetHandleByIndex(index) })
	if err != nil {
		return s, err
	}
	s.UUID, err = callNVML("nvmlDeviceGetUUID", d.GetUUID)
	if err != nil {
		return s, err
	}
	s.Name, _ = callNVML("nvmlDeviceGetName", d.GetName) // the name is optional
	s.Watts = readScaled("nvmlDeviceGetPowerUsage", 1000, d.GetPowerUsage)
	s.Joules = readScaled("nvmlDeviceGetTotalEnergyConsumption", 1000, d.GetTotalEnergyConsumption)
	s.Celsius = readScaled("nvmlDeviceGetTemperature", 1, func() (uint32, nvml.Return) { return d.GetTemperature(nvml.TEMPERATURE_GPU) })
	s.Utilisation = readScaled("nvmlDeviceGetUtilizationRates", 100, func() (uint32, nvml.Return) {
		rates, result := d.GetUtilizationRates()
		return rates.Gpu, result
	})
	s.CorrectedErrors = eccErrors(d, nvml.MEMORY_ERROR_TYPE_CORRECTED)
	s.UncorrectedErrors = eccErrors(d, nvml.MEMORY_ERROR_TYPE_UNCORRECTED)
	mode, err := callNVML("nvmlDeviceGetComputeMode", d.GetComputeMode)
	s.exclusive = err == nil && mode != nvml.COMPUTEMODE_DEFAULT
	return s, nil
}

func callNVML[T any](symbol string, call func() (T, nvml.Return)) (none T, err error) {
	if nvml.Extensions().LookupSymbol(symbol) != nil {
		return none, fmt.Errorf("the library lacks %s", symbol)
	}
	value, result := call()
	if result != nvml.SUCCESS {
		return none, result
	}
	return value, nil
}

// readScaled reads a number from NVML and divides it by steps, such as 1000 for milliwatts. It returns nil if the read
// fails.
func readScaled[T uint32 | uint64](symbol string, steps float64, call func() (T, nvml.Return)) *float64 {
	if value, err := callNVML(symbol, call); err == nil {
		return new(float64(value) / steps)
	}
	return nil
}

func eccErrors(d nvml.Device, kind nvml.MemoryErrorType) *uint64 {
	if count, err := callNVML("nvmlDeviceGetTotalEccErrors", func() (uint64, nvml.Return) { return d.GetTotalEccErrors(kind, nvml.VOLATILE_ECC) }); err == nil {
		return &count
	}
	return nil
}
