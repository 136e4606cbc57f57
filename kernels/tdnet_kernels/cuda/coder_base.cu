// What the headers that are shared with the CPU need of a GPU: the twin of native/entropy/host.h.
//
// A block is one warp, and codes one tile at a time. All its lanes work on the context network.
// Lane 0 alone runs the arithmetic coder, so only its copy of that means anything.

#define TDNET_INLINE __device__ __forceinline__

namespace tdnet {

using uint8_t = unsigned char;
using int16_t = short;
using int32_t = int;
using uint32_t = unsigned;
using int64_t = long long;
using uint64_t = unsigned long long;
using size_t = unsigned;
using Register = unsigned;

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xFFFFFFFFu;

__shared__ volatile int tile_status;

// Only for lane 0. The first fault stands, and the tile is given up at the end of the row.
TDNET_INLINE void refuse_stream(int fault) {
  if (!tile_status) tile_status = fault;
}

// Never zero, which spares the decoder a branch that a CPU would have for nothing.
TDNET_INLINE Register share_of(Register range, unsigned chance) {
  const Register share = __umulhi(range, max(chance & 0xFFFF0000u, 0x10000u));
  __builtin_assume(share != 0);
  return share;
}

TDNET_INLINE int lane() { return threadIdx.x; }

TDNET_INLINE bool has_failed() {
  __syncwarp();
  const bool failed = tile_status;
  __syncwarp();
  return failed;
}

TDNET_INLINE int warp_max(int value) {
  for (int distance = kWarp / 2; distance; distance /= 2) {
    value = max(value, __shfl_xor_sync(kAllLanes, value, distance));
  }
  return value;
}

TDNET_INLINE int clamped(int value, int least, int most) { return min(max(value, least), most); }

template <class Value>
TDNET_INLINE void fill(Value* values, int count, Value value) {
  for (int i = lane(); i < count; i += kWarp) values[i] = value;
}

// It is aligned for the widest loads that its size allows.
template <class Value, int Count, int Bytes = sizeof(Value) * Count>
struct alignas(Bytes % 16 ? Bytes & -Bytes : 16) Vector {
  Value at[Count];
};

}  // namespace tdnet

#include "shared_source"
