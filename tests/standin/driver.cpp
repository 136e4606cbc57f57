// A stand-in libcuda.so.1, for tests only. Device memory is host memory that starts as NaN, and
// queued work runs only when its stream is synchronised, so a missing wait shows.
#include <cuda.h>
#include <dlfcn.h>

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <functional>
#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "launch.h"

struct CUctx_st {};
struct CUstream_st {
  std::deque<std::function<CUresult()>> queue;
};
struct CUevent_st {
  double milliseconds = -1;
  bool sleeps = false;
  CUstream stream = nullptr;
};
struct CUfunc_st {
  Status (*run)(const Launch*);
  int shared_limit = 48 * 1024;
};
struct CUmod_st {
  void* library;
  std::deque<CUfunc_st> functions;
};

namespace {

constexpr int kMultiprocessors = 2;
using Allocations = std::map<uintptr_t, size_t>;

std::recursive_mutex state_mutex;
std::mutex kernel_mutex;  // the fibers serve one launch at a time
std::map<std::string, long> values = {{"version", 13000}, {"architecture", 86}};
std::vector<std::pair<std::string, std::string>> cubins;  // image, library built from its source
Allocations device_memory, pinned_memory;
std::map<uintptr_t, int> device_of;  // each allocation in device_memory
CUctx_st primary[8];
thread_local std::vector<CUcontext> contexts;

bool holds(const Allocations& allocations, uintptr_t address, size_t size) {
  auto after = allocations.upper_bound(address);
  return after != allocations.begin() && (--after, address + size <= after->first + after->second);
}

void* allocate(Allocations& allocations, size_t size) {
  void* memory = nullptr;
  if (posix_memalign(&memory, 256, size)) return nullptr;
  allocations[reinterpret_cast<uintptr_t>(memory)] = size;
  ++values["allocations"];
  ++values["live"];
  return std::memset(memory, 0xFF, size);
}

CUresult release(Allocations& allocations, uintptr_t address) {
  if (!allocations.erase(address)) return CUDA_ERROR_INVALID_VALUE;
  std::free(reinterpret_cast<void*>(address));
  --values["live"];
  return CUDA_SUCCESS;
}

CUresult copy(void* to, const void* from, size_t size, CUstream stream, bool upward) {
  const auto host = reinterpret_cast<uintptr_t>(upward ? from : to);
  const auto device = reinterpret_cast<uintptr_t>(upward ? to : from);
  // The real driver takes pageable memory and the default stream, but then waits. We never should.
  if (!stream || !holds(device_memory, device, size) || !holds(pinned_memory, host, size)) {
    return CUDA_ERROR_INVALID_VALUE;
  }
  values[upward ? "bytes_up" : "bytes_down"] += size;
  stream->queue.push_back([=] { return std::memcpy(to, from, size), CUDA_SUCCESS; });
  return CUDA_SUCCESS;
}

CUresult run_queue(CUstream stream) {
  decltype(stream->queue) queue;
  {
    std::lock_guard<std::recursive_mutex> lock(state_mutex);
    queue.swap(stream->queue);
  }
  for (const auto& work : queue) {  // unlocked: a graph's callback takes Python's lock
    if (const CUresult result = work()) return result;
  }
  return CUDA_SUCCESS;
}

template <class Resource>
CUresult create(Resource** resource) {
  *resource = new Resource();
  ++values["live"];
  return CUDA_SUCCESS;
}

template <class Resource>
CUresult destroy(Resource* resource) {
  delete resource;
  --values["live"];
  return CUDA_SUCCESS;
}

}  // namespace

#define LOCKED std::lock_guard<std::recursive_mutex> lock(state_mutex)
#define IN_CONTEXT \
  LOCKED;          \
  if (contexts.empty()) return ++values["calls_without_context"], CUDA_ERROR_INVALID_CONTEXT

extern "C" {

// The tests' own controls.

long standin_get(const char* name) {
  LOCKED;
  return std::strcmp(name, "context_depth") ? values[name] : static_cast<long>(contexts.size());
}
void standin_set(const char* name, long value) {
  LOCKED;
  values[name] = value;
}
void standin_register(const char* image, size_t size, const char* library) {
  LOCKED;
  cubins.emplace_back(std::string(image, size), library);
}
int standin_holds(uintptr_t address, size_t size) {
  LOCKED;
  return holds(device_memory, address, size);
}
CUresult standin_enqueue(CUstream stream, int (*work)()) {
  IN_CONTEXT;
  stream->queue.push_back([=] { return work() ? CUDA_ERROR_LAUNCH_FAILED : CUDA_SUCCESS; });
  return CUDA_SUCCESS;
}

// Devices and contexts.

CUresult cuInit(unsigned) { return standin_get("devices") ? CUDA_SUCCESS : CUDA_ERROR_NO_DEVICE; }
CUresult cuDriverGetVersion(int* version) { return *version = standin_get("version"), CUDA_SUCCESS; }
// cuda-bindings finds every call through this one. It is given those that pycuda lacks.
CUresult cuGetProcAddress(const char* name, void** function, int, cuuint64_t,
                          CUdriverProcAddressQueryResult*) {
  static const std::map<std::string, void*> calls = {
      {"cuInit", reinterpret_cast<void*>(cuInit)},
      {"cuDriverGetVersion", reinterpret_cast<void*>(cuDriverGetVersion)},
      {"cuPointerGetAttributes", reinterpret_cast<void*>(cuPointerGetAttributes)},
      {"cuPointerGetAttribute", reinterpret_cast<void*>(cuPointerGetAttribute)},
      {"cuStreamSynchronize", reinterpret_cast<void*>(cuStreamSynchronize)}};
  const auto found = calls.find(name);
  *function = found == calls.end() ? nullptr : found->second;
  return *function ? CUDA_SUCCESS : CUDA_ERROR_NOT_FOUND;
}
CUresult cuGetErrorString(CUresult error, const char** text) {
  *text = error == CUDA_ERROR_OUT_OF_MEMORY ? "out of memory"
          : error == CUDA_ERROR_NO_DEVICE   ? "no CUDA-capable device is detected"
                                            : "refused by the stand-in driver";
  return CUDA_SUCCESS;
}
CUresult cuDeviceGetCount(int* count) { return *count = standin_get("devices"), CUDA_SUCCESS; }
CUresult cuDeviceGet(CUdevice* device, int index) {
  *device = index;
  return index < standin_get("devices") ? CUDA_SUCCESS : CUDA_ERROR_INVALID_DEVICE;
}
CUresult cuDeviceGetName(char* name, int size, CUdevice device) {
  std::snprintf(name, size, "Stand-in %d", device);
  return CUDA_SUCCESS;
}
CUresult cuDeviceGetPCIBusId(char* id, int size, CUdevice device) {
  std::snprintf(id, size, "0000:%02x:00.0", device);
  return CUDA_SUCCESS;
}
CUresult cuDeviceComputeCapability(int* major, int* minor, CUdevice) {
  *major = standin_get("architecture") / 10;
  *minor = standin_get("architecture") % 10;
  return CUDA_SUCCESS;
}
CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice) {
  if (attribute != CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT) return CUDA_ERROR_NOT_SUPPORTED;
  return *value = kMultiprocessors, CUDA_SUCCESS;
}
CUresult cuCtxGetDevice(CUdevice* device) {
  IN_CONTEXT;
  return *device = contexts.back() - primary, CUDA_SUCCESS;
}
CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  return *context = &primary[device], CUDA_SUCCESS;
}
CUresult cuDevicePrimaryCtxRelease(CUdevice) { return CUDA_SUCCESS; }
CUresult cuCtxDetach(CUcontext) { return CUDA_SUCCESS; }
CUresult cuCtxPushCurrent(CUcontext context) {
  standin_set("last_device", context - primary);
  return contexts.push_back(context), CUDA_SUCCESS;
}
CUresult cuCtxPopCurrent(CUcontext* context) {
  IN_CONTEXT;
  if (context) *context = contexts.back();
  return contexts.pop_back(), CUDA_SUCCESS;
}

// Memory.

CUresult cuMemAlloc(CUdeviceptr* address, size_t size) {
  IN_CONTEXT;
  if (values["largest_allocation"] && size > static_cast<size_t>(values["largest_allocation"])) {
    return CUDA_ERROR_OUT_OF_MEMORY;
  }
  *address = reinterpret_cast<uintptr_t>(allocate(device_memory, size));
  device_of[*address] = contexts.back() - primary;
  return *address ? CUDA_SUCCESS : CUDA_ERROR_OUT_OF_MEMORY;
}
CUresult cuMemGetInfo(size_t* free, size_t* total) {
  IN_CONTEXT;
  *free = *total = size_t{8} << 30;
  for (const auto& [address, size] : device_memory) {
    if (device_of[address] == contexts.back() - primary) *free -= size;
  }
  return CUDA_SUCCESS;
}
CUresult cuPointerGetAttribute(void* value, CUpointer_attribute attribute, CUdeviceptr address) {
  LOCKED;
  if (attribute != CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL || !holds(device_memory, address, 1)) {
    return CUDA_ERROR_INVALID_VALUE;
  }
  *static_cast<int*>(value) = device_of[std::prev(device_memory.upper_bound(address))->first];
  return CUDA_SUCCESS;
}
CUresult cuPointerGetAttributes(unsigned count, CUpointer_attribute* attributes, void** values,
                                CUdeviceptr address) {
  int device = -2;  // as the real driver has it, for memory that it does not know
  cuPointerGetAttribute(&device, CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL, address);
  const std::map<CUpointer_attribute, int> known = {
      {CU_POINTER_ATTRIBUTE_MEMORY_TYPE, device < 0 ? 0 : CU_MEMORYTYPE_DEVICE},
      {CU_POINTER_ATTRIBUTE_IS_MANAGED, 0},
      {CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL, device}};
  for (unsigned i = 0; i < count; ++i) {
    if (!known.count(attributes[i])) return CUDA_ERROR_NOT_SUPPORTED;
    *static_cast<int*>(values[i]) = known.at(attributes[i]);
  }
  return CUDA_SUCCESS;
}
CUresult cuMemsetD8Async(CUdeviceptr address, unsigned char value, size_t size, CUstream stream) {
  IN_CONTEXT;
  if (!stream || !holds(device_memory, address, size)) return CUDA_ERROR_INVALID_VALUE;
  void* memory = reinterpret_cast<void*>(address);
  stream->queue.push_back([=] { return std::memset(memory, value, size), CUDA_SUCCESS; });
  return CUDA_SUCCESS;
}
CUresult cuMemHostAlloc(void** address, size_t size, unsigned) {
  IN_CONTEXT;
  return (*address = allocate(pinned_memory, size)) ? CUDA_SUCCESS : CUDA_ERROR_OUT_OF_MEMORY;
}
CUresult cuMemFree(CUdeviceptr address) {
  IN_CONTEXT;
  return release(device_memory, address);
}
CUresult cuMemFreeHost(void* address) {
  IN_CONTEXT;
  return release(pinned_memory, reinterpret_cast<uintptr_t>(address));
}
CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void* from, size_t size, CUstream stream) {
  IN_CONTEXT;
  return copy(reinterpret_cast<void*>(to), from, size, stream, true);
}
CUresult cuMemcpyDtoHAsync(void* to, CUdeviceptr from, size_t size, CUstream stream) {
  IN_CONTEXT;
  return copy(to, reinterpret_cast<void*>(from), size, stream, false);
}
CUresult cuMemcpyDtoDAsync(CUdeviceptr to, CUdeviceptr from, size_t size, CUstream stream) {
  IN_CONTEXT;
  if (!stream || !holds(device_memory, to, size) || !holds(device_memory, from, size)) {
    return CUDA_ERROR_INVALID_VALUE;
  }
  void *target = reinterpret_cast<void*>(to), *source = reinterpret_cast<void*>(from);
  stream->queue.push_back([=] { return std::memcpy(target, source, size), CUDA_SUCCESS; });
  return CUDA_SUCCESS;
}

// Streams and events.

CUresult cuStreamCreate(CUstream* stream, unsigned flags) {
  IN_CONTEXT;
  values["blocking_streams"] += flags != CU_STREAM_NON_BLOCKING;
  return create(stream);
}
CUresult cuStreamDestroy(CUstream stream) {
  IN_CONTEXT;
  return destroy(stream);
}
CUresult cuStreamSynchronize(CUstream stream) {
  {
    IN_CONTEXT;
    ++values["spinning_waits"];
  }
  return stream == CU_STREAM_LEGACY ? CUDA_SUCCESS : run_queue(stream);
}
CUresult cuEventSynchronize(CUevent event) {
  {
    IN_CONTEXT;
    values["spinning_waits"] += !event->sleeps;
  }
  return run_queue(event->stream);
}
CUresult cuEventCreate(CUevent* event, unsigned flags) {
  IN_CONTEXT;
  create(event);
  return (*event)->sleeps = flags & CU_EVENT_BLOCKING_SYNC, CUDA_SUCCESS;
}
CUresult cuEventDestroy(CUevent event) {
  IN_CONTEXT;
  return destroy(event);
}
CUresult cuEventRecord(CUevent event, CUstream stream) {
  IN_CONTEXT;
  event->stream = stream;
  event->milliseconds = -1;
  stream->queue.push_back([=] {
    const auto now = std::chrono::steady_clock::now().time_since_epoch();
    event->milliseconds = std::chrono::duration<double, std::milli>(now).count();
    return CUDA_SUCCESS;
  });
  return CUDA_SUCCESS;
}
CUresult cuEventElapsedTime(float* milliseconds, CUevent start, CUevent end) {
  IN_CONTEXT;
  *milliseconds = static_cast<float>(end->milliseconds - start->milliseconds);
  return start->milliseconds < 0 || end->milliseconds < 0 ? CUDA_ERROR_NOT_READY : CUDA_SUCCESS;
}

// Modules and launches.

CUresult cuModuleLoadDataEx(CUmodule* module, const void* image, unsigned options, CUjit_option*,
                            void** option_values) {
  IN_CONTEXT;
  // pycuda passes two logs, each a buffer and then its size, and reads the sizes back.
  for (unsigned i = 1; i < options && i < 4; i += 2) option_values[i] = nullptr;
  for (const auto& [cubin, path] : cubins) {
    const char* bytes = static_cast<const char*>(image);
    size_t same = 0;
    while (same < cubin.size() && bytes[same] == cubin[same]) ++same;
    void* library = same == cubin.size() ? dlopen(path.c_str(), RTLD_NOW) : nullptr;
    if (!library) continue;
    create(module);
    (*module)->library = library;
    return CUDA_SUCCESS;
  }
  return CUDA_ERROR_INVALID_IMAGE;
}
CUresult cuModuleUnload(CUmodule module) {
  IN_CONTEXT;
  return destroy(module);
}
CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  IN_CONTEXT;
  void* entry = dlsym(module->library, (std::string("standin_") + name).c_str());
  if (!entry) return CUDA_ERROR_NOT_FOUND;
  module->functions.push_back({reinterpret_cast<Status (*)(const Launch*)>(entry)});
  return *function = &module->functions.back(), CUDA_SUCCESS;
}
CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute attribute, int value) {
  if (attribute == CU_FUNC_ATTRIBUTE_PREFERRED_SHARED_MEMORY_CARVEOUT) {
    return value >= 0 && value <= 100 ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
  }
  const long card = standin_get("architecture");
  const int most_kib = card == 75 ? 64 : card == 80 ? 163 : card == 90 || card == 100 ? 227 : 99;
  if (attribute != CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES || value > most_kib * 1024) {
    return CUDA_ERROR_INVALID_VALUE;
  }
  return function->shared_limit = value, CUDA_SUCCESS;
}
CUresult cuFuncSetBlockShape(CUfunction, int, int, int) { return CUDA_SUCCESS; }
CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                        unsigned threads, unsigned threads_y, unsigned threads_z, unsigned shared,
                        CUstream stream, void**, void** extra) {
  IN_CONTEXT;
  if (!stream || !extra || !(grid_x && grid_y && grid_z) || threads_y * threads_z != 1 ||
      shared > static_cast<unsigned>(function->shared_limit)) {
    return CUDA_ERROR_INVALID_VALUE;
  }
  ++values["launches_on_" + std::to_string(contexts.back() - primary)];
  const std::string arguments(static_cast<char*>(extra[1]), *static_cast<size_t*>(extra[3]));
  const bool reversed = values["reversed"];
  stream->queue.push_back([=] {
    long barriers = 0;
    const Launch launch{{grid_x, grid_y, grid_z}, threads,          shared,   reversed,
                        arguments.data(),         arguments.size(), &barriers};
    std::lock_guard<std::mutex> one_at_a_time(kernel_mutex);
    const Status status = function->run(&launch);
    standin_set("barriers", standin_get("barriers") + barriers);
    return status == kOk             ? CUDA_SUCCESS
           : status == kBadArguments ? CUDA_ERROR_INVALID_VALUE
                                     : CUDA_ERROR_LAUNCH_FAILED;
  });
  return CUDA_SUCCESS;
}

}  // extern "C"
