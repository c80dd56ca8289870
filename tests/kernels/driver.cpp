// A stand-in for libcuda, with two devices. It is compiled against NVIDIA's own cuda.h, so its signatures are the real
// ones, and it refuses what the driver's documentation says the driver refuses. A module runs as its twin: the same
// source, built for the host.
#include <cuda.h>

#include <cstring>
#include <vector>

typedef void (*Twin)(unsigned, unsigned, bool, void **);
struct CUctx_st { int device; };
struct CUfunc_st { CUcontext context; Twin twin; };
struct CUmod_st { CUfunc_st function; };
static CUctx_st contexts[2] = {{0}, {1}};
static thread_local std::vector<CUcontext> stack;
static bool initialised;

extern "C" {
Twin next_twin;
int launches, launch_status, last_device, last_threads, last_first;
void *last_stream;
int context_depth() { return stack.size(); }

CUresult cuInit(unsigned flags) { return flags ? CUDA_ERROR_INVALID_VALUE : (initialised = true, CUDA_SUCCESS); }
CUresult cuDriverGetVersion(int *version) { return *version = CUDA_VERSION, CUDA_SUCCESS; }
CUresult cuDeviceGet(CUdevice *device, int ordinal) {
  if (!initialised) return CUDA_ERROR_NOT_INITIALIZED;
  return ordinal < 0 || ordinal > 1 ? CUDA_ERROR_INVALID_DEVICE : (*device = ordinal, CUDA_SUCCESS);
}
CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice device) { return *context = contexts + device, CUDA_SUCCESS; }
CUresult cuCtxPushCurrent(CUcontext context) {
  return context != contexts && context != contexts + 1 ? CUDA_ERROR_INVALID_CONTEXT : (stack.push_back(context), CUDA_SUCCESS);
}
CUresult cuCtxPopCurrent(CUcontext *context) {
  if (stack.empty()) return CUDA_ERROR_INVALID_CONTEXT;
  if (context) *context = stack.back();
  return stack.pop_back(), CUDA_SUCCESS;
}
CUresult cuModuleLoadData(CUmodule *module, const void *image) {
  if (stack.empty()) return CUDA_ERROR_INVALID_CONTEXT;
  const unsigned char cuda_machine = 190;
  const bool is_cubin = !std::memcmp(image, "\177ELF", 4) && static_cast<const unsigned char *>(image)[18] == cuda_machine;
  if (!is_cubin && !std::strstr(static_cast<const char *>(image), ".entry kernel(")) return CUDA_ERROR_INVALID_IMAGE;
  return *module = new CUmod_st{{stack.back(), next_twin}}, CUDA_SUCCESS;
}
CUresult cuModuleGetFunction(CUfunction *function, CUmodule module, const char *name) {
  return std::strcmp(name, "kernel") ? CUDA_ERROR_NOT_FOUND : (*function = &module->function, CUDA_SUCCESS);
}
CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                        unsigned block_y, unsigned block_z, unsigned shared, CUstream stream, void **args, void **extra) {
  if (stack.empty()) return CUDA_ERROR_INVALID_CONTEXT;
  if (function->context != stack.back()) return CUDA_ERROR_INVALID_HANDLE;
  const unsigned launch_bounds = 64;
  if (!grid_x || grid_x > 2147483647 || grid_y * grid_z != 1 || !block_x || block_x > launch_bounds ||
      block_y * block_z != 1 || shared || !args || extra)
    return CUDA_ERROR_INVALID_VALUE;
  if (launch_status) return CUresult(launch_status);
  ++launches, last_device = function->context->device, last_stream = stream, last_threads = grid_x * block_x;
  return function->twin(grid_x, block_x, last_first, args), CUDA_SUCCESS;
}
// NVRTC asks for this, for the driver's own cache of compiled code.
CUresult cuGetExportTable(const void **, const CUuuid *) { return CUDA_ERROR_NOT_SUPPORTED; }
CUresult cuGetErrorName(CUresult status, const char **name) {
  *name = status == CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES ? "CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES" : nullptr;
  return *name ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}
}
