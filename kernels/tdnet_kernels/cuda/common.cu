// Shared by the layer's kernels. compiler.py joins the sources and defines the upper-case
// constants: NVRTC has no headers, and the constants have their one home in Python.
//
// Each of the layer's kernels takes all tiles of a piece in one launch: blockIdx.z is the tile.
// A "cube" is [tile][TILE][TILE][DEPTH] floats. Smaller tiles use its upper left corner.
// A matrix is [tile][mode][PITCH][PITCH]. Symbols are [height][width][CHANNELS], tile after tile.

#define DEPTH (CHANNELS - BASE)
#define PITCH (DEPTH > TILE ? DEPTH : TILE)
#define FULL_WARP 0xFFFFFFFFu

#ifndef DYNAMIC_SHARED
#define DYNAMIC_SHARED(name) extern __shared__ float name[]
#endif

struct Tile {
  int top, left;  // in the latent that the graph sees; negative if the tile starts outside it
  int size[3];
  int rank[3];
  int first_symbol;
};

__device__ __forceinline__ int cube_at(int y, int x, int c) {
  return ((blockIdx.z * TILE + y) * TILE + x) * DEPTH + c;
}

__device__ __forceinline__ int symbol_at(const Tile* tile, int y, int x, int c) {
  return tile->first_symbol + (y * tile->size[1] + x) * CHANNELS + c;
}

__device__ __forceinline__ int matrix_at(int mode) {
  return (blockIdx.z * 3 + mode) * PITCH * PITCH;
}

// Room for [size][COLUMN_PITCH] floats that only this block uses.
__device__ __forceinline__ float* working_matrix(float* shared, float* spill, int mode, int size) {
  return size <= SHARED_ROWS ? shared : spill + (blockIdx.z * 3 + mode) * PITCH * COLUMN_PITCH;
}

__device__ __forceinline__ int mode_stride(int mode) {
  return mode == 0 ? TILE * DEPTH : mode == 1 ? DEPTH : 1;
}

// Sums over groups of LANES neighbouring threads; all of them get the total.
template <int LANES>
__device__ __forceinline__ float group_sum(float value) {
  for (int distance = LANES / 2; distance > 0; distance /= 2) {
    value += __shfl_xor_sync(FULL_WARP, value, distance);
  }
  return value;
}
