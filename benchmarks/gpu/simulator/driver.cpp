// Stands in for the CUDA driver under Triton's own launcher. A launch goes to Python.
#include <cstdint>

namespace {

// A configuration starts with three sizes of the grid, three of a block, and the shared bytes.
using Hook = void (*)(intptr_t function, const unsigned* configuration, void** arguments);
Hook hook;
intptr_t functions;

constexpr int kMostSharedBytes = 99 << 10;  // of a block on sm_89
constexpr int kMostThreadsAttribute = 0, kMemoryTypeAttribute = 2, kDevicePointerAttribute = 3;
constexpr unsigned kDeviceMemory = 2;

template <class T>
int give(T* result, T value) {
  *result = value;
  return 0;
}

}  // namespace

extern "C" {

void set_launch_hook(Hook function) { hook = function; }

int cuLaunchKernelEx(const unsigned* configuration, intptr_t function, void** arguments) {
  if (hook) hook(function, configuration, arguments);
  return 0;
}

int cuModuleGetFunction(intptr_t* function) { return give(function, ++functions); }
int cuModuleLoadData(intptr_t* module) { return give<intptr_t>(module, 1); }
int cuCtxGetCurrent(intptr_t* context) { return give<intptr_t>(context, 1); }
int cuDeviceGet(int* device) { return give(device, 0); }
int cuDeviceGetAttribute(int* value) { return give(value, kMostSharedBytes); }
int cuPointerGetAttribute(uint64_t* value, int, uint64_t pointer) { return give(value, pointer); }

int cuFuncGetAttribute(int* value, int attribute) {
  return give(value, attribute == kMostThreadsAttribute ? 256 : 0);
}

int cuPointerGetAttributes(unsigned count, const int* attributes, void** values, uint64_t pointer) {
  for (unsigned n = 0; n < count; ++n) {
    if (attributes[n] == kDevicePointerAttribute) give(static_cast<uint64_t*>(values[n]), pointer);
    if (attributes[n] == kMemoryTypeAttribute)
      give(static_cast<unsigned*>(values[n]), kDeviceMemory);
  }
  return 0;
}

#define SUCCEEDS(name) \
  int name() { return 0; }
SUCCEEDS(cuCtxGetDevice)
SUCCEEDS(cuCtxGetLimit)
SUCCEEDS(cuCtxSetCurrent)
SUCCEEDS(cuCtxSetLimit)
SUCCEEDS(cuDeviceGetCount)
SUCCEEDS(cuDevicePrimaryCtxRetain)
SUCCEEDS(cuDriverGetVersion)
SUCCEEDS(cuFuncSetAttribute)
SUCCEEDS(cuFuncSetCacheConfig)
SUCCEEDS(cuGetErrorString)
SUCCEEDS(cuInit)
SUCCEEDS(cuModuleUnload)
SUCCEEDS(cuStreamIsCapturing)
}
