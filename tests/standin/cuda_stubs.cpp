// The few calls of the CUDA runtime that must answer for ONNX Runtime's real CUDA provider to place
// a graph. All others only report success, so nothing can be computed.
#include <cuda_runtime_api.h>

#include <cstdlib>

extern "C" {

cudaError_t cudaGetDeviceCount(int* count) { return *count = 1, cudaSuccess; }
cudaError_t cudaGetDevice(int* device) { return *device = 0, cudaSuccess; }
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  *properties = {};
  properties->major = 8;
  properties->minor = 6;
  properties->warpSize = 32;
  properties->maxThreadsPerBlock = 1024;
  return cudaSuccess;
}
cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
  return *free = *total = size_t{1} << 32, cudaSuccess;
}
cudaError_t cudaMalloc(void** address, size_t size) {
  return (*address = std::malloc(size)) ? cudaSuccess : cudaErrorMemoryAllocation;
}
cudaError_t cudaMallocHost(void** address, size_t size) { return cudaMalloc(address, size); }
}
