// The few definitions that make a kernel's CUDA source plain C++, with its threads run one after the other.
#include <cmath>
#include <cstring>
using std::fabs, std::fma, std::logb, std::scalbn, std::sqrt;
#define __global__
#define __launch_bounds__(threads, blocks)
static struct { unsigned x; } blockIdx, blockDim, threadIdx, gridDim;
static double __longlong_as_double(long long bits) {
  double value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}
#define LAUNCHER                                                                            \
  extern "C" void launch(unsigned blocks, unsigned threads, bool last_first, void **args) { \
    gridDim.x = blocks, blockDim.x = threads;                                               \
    for (unsigned k = 0; k < blocks * threads; ++k) {                                       \
      const unsigned thread = last_first ? blocks * threads - 1 - k : k;                    \
      blockIdx.x = thread / threads, threadIdx.x = thread % threads;                        \
      kernel(*static_cast<Parameters *>(args[0]));                                          \
    }                                                                                       \
  }
