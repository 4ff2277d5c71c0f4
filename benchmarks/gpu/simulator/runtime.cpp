// Stands in for the CUDA runtime under the host code of csrc/intervals/cuda. A launch goes to
// Python.
#include <cstddef>
#include <map>

namespace {

struct Dim3 {
  unsigned x, y, z;
};

using Hook = void (*)(const char* kernel, unsigned blocks, unsigned threads, void** arguments);
Hook hook;

// A kernel's name, by its function on the host. It is filled before this file's statics are made.
std::map<const void*, const char*>& kernel_names() {
  static std::map<const void*, const char*> names;
  return names;
}

}  // namespace

extern "C" {

void set_launch_hook(Hook function) { hook = function; }

void __cudaRegisterFunction(void**, const char* on_host, char*, const char* name) {
  kernel_names()[on_host] = name;
}

int cudaLaunchKernel(const void* kernel, Dim3 grid, Dim3 block, void** arguments, size_t, void*) {
  hook(kernel_names().at(kernel), grid.x, block.x, arguments);
  return 0;
}

void** __cudaRegisterFatBinary(void*) {
  static void* handle;
  return &handle;
}

const char* cudaGetErrorString(int) { return "an error of the simulated runtime"; }

#define SUCCEEDS(name) \
  int name() { return 0; }
SUCCEEDS(__cudaRegisterFatBinaryEnd)
SUCCEEDS(__cudaUnregisterFatBinary)
SUCCEEDS(__cudaInitModule)
SUCCEEDS(__cudaPopCallConfiguration)
SUCCEEDS(__cudaGetKernel)
SUCCEEDS(__cudaLaunchKernel)
SUCCEEDS(cudaSetDevice)
SUCCEEDS(cudaDriverGetVersion)
}
