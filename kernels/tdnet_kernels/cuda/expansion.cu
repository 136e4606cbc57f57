// What it takes to expand a core, for the layer's kernels and for the light network's.

#define MAX_LEVELS ((2 << MAX_CHUNKS) - 2 + MAX_CHUNKS)

// Fills the block's table of levels from one tile's ranges, and returns the number of the last.
__device__ __forceinline__ int load_levels(float* levels, const int* ranges, int chunks,
                                           int at_maxima) {
  int filled = 0;
  for (int m = 0; m < chunks; ++m) {
    const int* range = ranges + 2 * m;
    const float low = (float)range[0] / RANGE_UNIT, high = (float)range[1] / RANGE_UNIT;
    const int intervals = 2 << m, count = at_maxima ? intervals + 1 : intervals;
    for (int k = threadIdx.x; k < count; k += blockDim.x) {
      levels[filled + k] = low + (float)k / intervals * (high - low);
    }
    filled += count;
  }
  __syncthreads();
  return filled - 1;
}

// Gram-Schmidt through Cholesky, by a whole block. The basis is written transposed, with the
// factor's pitch. `lower` has room for [size][COLUMN_PITCH] floats, and `vectors` for 2 * PITCH.
__device__ __forceinline__ void orthonormal_basis(const short* factor, int size, int pitch,
                                                  float* lower, float* vectors, float* solved) {
  float *const scales = vectors, *const diagonal = vectors + PITCH;
  const int thread = threadIdx.x;
  bool mixes = false;
  if (thread < size) {
    int squares = 0;  // exact: entries have at most 12 bits
#pragma unroll 8
    for (int row = 0; row < size; ++row) {
      const int entry = factor[row * pitch + thread];
      squares += entry * entry;
      mixes |= entry != 0 && row != thread;
    }
    scales[thread] = squares ? 1 / sqrtf(squares) : 0.0f;
  }
  if (!__syncthreads_or(mixes)) {  // as is usual for the channels, which are by far the most work
    if (thread >= size) return;
    const float own = factor[thread * pitch + thread] * scales[thread] / sqrtf(1 + RIDGE);
    for (int j = 0; j < size; ++j) solved[j * pitch + thread] = j == thread ? own : 0.0f;
    return;
  }
  for (int i = thread; i < size * size; i += blockDim.x) {
    const int a = i / size, b = i % size;
    int overlap = 0;
    for (int row = 0; b <= a && row < size; ++row) {
      overlap += factor[row * pitch + a] * factor[row * pitch + b];
    }
    lower[a * COLUMN_PITCH + b] = overlap * scales[a] * scales[b] + (a == b ? RIDGE : 0.0f);
  }
  __syncthreads();
  // Column j, one thread a row. Every thread works out the diagonal, which saves a barrier.
  for (int j = 0; j < size; ++j) {
    if (thread >= j && thread < size) {
      const float* lead = lower + j * COLUMN_PITCH;
      float* mine = lower + thread * COLUMN_PITCH;
      float pivot = lead[j], value = mine[j];
      for (int k = 0; k < j; ++k) {
        pivot -= lead[k] * lead[k];
        value -= mine[k] * lead[k];
      }
      pivot = sqrtf(fmaxf(pivot, RIDGE));
      if (thread == j) diagonal[j] = pivot;
      else mine[j] = value / pivot;
    }
    __syncthreads();
  }
  for (int j = 0; thread < size && j < size; ++j) {
    float value = factor[thread * pitch + j] * scales[j];
    for (int k = 0; k < j; ++k) value -= lower[j * COLUMN_PITCH + k] * solved[k * pitch + thread];
    solved[j * pitch + thread] = value / diagonal[j];
  }
}
