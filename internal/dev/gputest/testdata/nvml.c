// A libnvidia-ml.so.1 for tests, compiled against NVIDIA's header. Its second GPU gives no energy or ECC figures, as older
// ones do not. With LACKING it is a driver that has never heard of them.
#include <nvml.h>

#include "state.h"

static int started;

static int index_of(nvmlDevice_t device) { return (int)(uintptr_t)device.handle - 1; }

const char *nvmlErrorString(nvmlReturn_t result) { return "simulated error"; }

nvmlReturn_t nvmlInit_v2(void) {
	started = 1;
	return NVML_SUCCESS;
}

nvmlReturn_t nvmlDeviceGetCount_v2(unsigned *count) {
	*count = state->devices;
	return started ? NVML_SUCCESS : NVML_ERROR_UNINITIALIZED;
}

nvmlReturn_t nvmlDeviceGetHandleByIndex_v2(unsigned index, nvmlDevice_t *device) {
	device->handle = (void *)(uintptr_t)(index + 1);
	return state->lost >> index & 1 ? NVML_ERROR_GPU_IS_LOST : NVML_SUCCESS;
}

nvmlReturn_t nvmlDeviceGetUUID(nvmlDevice_t device, char *uuid, unsigned size) {
	snprintf(uuid, size, "GPU-00112233-4455-6677-8899-aabbccddee%02x", index_of(device));
	return NVML_SUCCESS;
}

nvmlReturn_t nvmlDeviceGetName(nvmlDevice_t device, char *name, unsigned size) {
	snprintf(name, size, "Simulated GPU %d", index_of(device));
	return NVML_SUCCESS;
}

nvmlReturn_t nvmlDeviceGetComputeMode(nvmlDevice_t device, nvmlComputeMode_t *mode) {
	*mode = state->exclusive >> index_of(device) & 1 ? NVML_COMPUTEMODE_EXCLUSIVE_PROCESS : NVML_COMPUTEMODE_DEFAULT;
	return NVML_SUCCESS;
}

nvmlReturn_t nvmlDeviceGetPowerUsage(nvmlDevice_t device, unsigned *milliwatts) {
	*milliwatts = 70500;
	return NVML_SUCCESS;
}

nvmlReturn_t nvmlDeviceGetTemperature(nvmlDevice_t device, nvmlTemperatureSensors_t sensor, unsigned *celsius) {
	*celsius = 41 + index_of(device);
	return sensor == NVML_TEMPERATURE_GPU ? NVML_SUCCESS : NVML_ERROR_INVALID_ARGUMENT;
}

nvmlReturn_t nvmlDeviceGetUtilizationRates(nvmlDevice_t device, nvmlUtilization_t *percent) {
	*percent = (nvmlUtilization_t){.gpu = 25, .memory = 5};
	return NVML_SUCCESS;
}

#ifndef LACKING
// Each launch takes two joules.
nvmlReturn_t nvmlDeviceGetTotalEnergyConsumption(nvmlDevice_t device, unsigned long long *millijoules) {
	*millijoules = 1000000 + 2000 * state->launches[index_of(device)];
	return index_of(device) == 1 ? NVML_ERROR_NOT_SUPPORTED : NVML_SUCCESS;
}

nvmlReturn_t nvmlDeviceGetTotalEccErrors(nvmlDevice_t device, nvmlMemoryErrorType_t kind, nvmlEccCounterType_t since, unsigned long long *count) {
	*count = since != NVML_VOLATILE_ECC ? 99 : kind == NVML_MEMORY_ERROR_TYPE_CORRECTED ? 3 : state->uncorrected >> index_of(device) & 1;
	return index_of(device) == 1 ? NVML_ERROR_NOT_SUPPORTED : NVML_SUCCESS;
}
#endif
