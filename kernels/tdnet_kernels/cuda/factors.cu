// Factors as integers, and back: the twin of factors.py. One block a factor: blockIdx.x is the
// mode.

// A basis that only reorders the slices has no slopes. Returns whether this is one.
__device__ __forceinline__ bool keep_whole_slices(const float* basis, int size, int rank,
                                                  short* factor) {
  bool mixes = false;
#pragma unroll 8
  for (int i = threadIdx.x; i < size * size; i += THREADS) {
    const float entry = fabsf(basis[i / size * PITCH + i % size]);
    mixes |= entry != 0 && entry != 1;
  }
  if (__syncthreads_or(mixes)) return false;
  for (int i = threadIdx.x; i < size * size; i += THREADS) factor[i / size * PITCH + i % size] = 0;
  __syncthreads();
#pragma unroll 8
  for (int i = threadIdx.x; i < size * rank; i += THREADS) {
    if (basis[i / rank * PITCH + i % rank] != 0) factor[i / rank * (PITCH + 1)] = ALIGNED_ONE;
  }
  return true;
}

// Eliminates on [dropped directions | identity]. The second block is in `work`.
KERNEL aligned_factor(const Tile* __restrict__ tiles, const float* __restrict__ bases, float* work,
                      float* spill, short* __restrict__ factors) {
  DYNAMIC_SHARED(room);
  __shared__ float weights[PITCH], shares[PITCH], pivot_dropped[PITCH], pivot_rest[PITCH];
  const int mode = blockIdx.x, thread = threadIdx.x;
  const int size = tiles[blockIdx.z].size[mode], rank = tiles[blockIdx.z].rank[mode];
  const int count = size - rank;
  float* dropped = working_matrix(room, spill, mode, size);
  float* rest = work + matrix_at(mode);
  if (keep_whole_slices(bases + matrix_at(mode), size, rank, factors + matrix_at(mode))) return;
  for (int i = thread; i < size * size; i += THREADS) {
    const int row = i / size, j = i % size;
    rest[row * PITCH + j] = row == j ? 1.0f : 0.0f;
    if (j < count)
      dropped[row * COLUMN_PITCH + j] = bases[matrix_at(mode) + row * PITCH + rank + j];
  }
  __syncthreads();
  const float* mine = dropped + (thread < size ? thread : 0) * COLUMN_PITCH;
  for (int step = 0; step < count; ++step) {
    if (thread < size) {
      float weight = 0;
      for (int j = 0; j < count; ++j) weight += mine[j] * mine[j];
      weights[thread] = weight;
    }
    __syncthreads();
    if (thread < size) {
      int pivot = 0;
      for (int row = 1; row < size; ++row) {
        const float rival = weights[pivot] * (1 + PIVOT_PREFERENCE * pivot);
        if (weights[row] * (1 + PIVOT_PREFERENCE * row) > rival) pivot = row;
      }
      const float* lead = dropped + pivot * COLUMN_PITCH;
      float overlap = 0;
      for (int j = 0; j < count; ++j) overlap += mine[j] * lead[j];
      shares[thread] = thread == pivot ? 1.0f : overlap / weights[pivot];
      pivot_rest[thread] = rest[pivot * PITCH + thread];
      if (thread < count) pivot_dropped[thread] = lead[thread];
    }
    __syncthreads();
    for (int i = thread; i < size * size; i += THREADS) {
      const int row = i / size, j = i % size;
      rest[row * PITCH + j] -= shares[row] * pivot_rest[j];
      if (j < count) dropped[row * COLUMN_PITCH + j] -= shares[row] * pivot_dropped[j];
    }
    __syncthreads();
  }
  for (int i = thread; i < size * size; i += THREADS) {
    const float slope = rest[i % size * PITCH + i / size] * ALIGNED_ONE;
    const float rounded = fminf(floorf(fabsf(slope) + SLOPE_ROUNDING), MAX_SLOPE);
    factors[matrix_at(mode) + i / size * PITCH + i % size] = (short)copysignf(rounded, slope);
  }
}

// One thread a column.
KERNEL principal_factor(const Tile* __restrict__ tiles, const float* __restrict__ bases,
                        const float* __restrict__ energies, const float* __restrict__ core_errors,
                        short* __restrict__ factors) {
  const int mode = blockIdx.x, column = threadIdx.x, size = tiles[blockIdx.z].size[mode];
  if (column >= size) return;
  const float* basis = bases + matrix_at(mode) + column;
  float peak = 0;
  for (int row = 0; row < size; ++row) {
    if (fabsf(basis[row * PITCH]) > fabsf(peak)) peak = basis[row * PITCH];
  }
  const float energy = energies[(blockIdx.z * 3 + mode) * PITCH + column];
  const float norm = sqrtf(energy / (core_errors[blockIdx.z] + LEAST_ERROR));
  const float scale = fminf(fmaxf(PRINCIPAL_PRECISION * norm, sqrtf(size)), MOST_SCALE);
  const bool is_sent = column < tiles[blockIdx.z].rank[mode] && norm > LEAST_NORM * sqrtf(size);
  const float gain = is_sent ? copysignf(scale, peak) : 0.0f;
  for (int row = 0; row < size; ++row) {
    const float scaled = basis[row * PITCH] * gain;
    const float rounded = floorf(fabsf(scaled) + PRINCIPAL_ROUNDING);
    factors[matrix_at(mode) + row * PITCH + column] = (short)copysignf(rounded, scaled);
  }
}

// Zeroes each column whose slice of the core is all zero. One thread a column.
KERNEL clear_dead_columns(const Tile* __restrict__ tiles, const short* __restrict__ symbols,
                          short* __restrict__ factors) {
  const Tile* tile = tiles + blockIdx.z;
  const int mode = blockIdx.x, column = threadIdx.x;
  if (column >= tile->rank[mode]) return;
  // The slice's extent: one along its own mode, and the rank along the others.
  const int top = mode == 0 ? column : 0, bottom = mode == 0 ? column + 1 : tile->rank[0];
  const int left = mode == 1 ? column : 0, right = mode == 1 ? column + 1 : tile->rank[1];
  const int front = mode == 2 ? column : 0, back = mode == 2 ? column + 1 : tile->rank[2];
  for (int y = top; y < bottom; ++y) {
    for (int x = left; x < right; ++x) {
      for (int c = front; c < back; ++c) {
        if (symbols[symbol_at(tile, y, x, BASE + c)] != 0) return;
      }
    }
  }
  for (int row = 0; row < tile->size[mode]; ++row) {
    factors[matrix_at(mode) + row * PITCH + column] = 0;
  }
}

// Writes each basis plain, to project, and transposed, to expand.
KERNEL orthonormalise(const Tile* __restrict__ tiles, const short* __restrict__ factors,
                      float* spill, float* __restrict__ plain, float* transposed) {
  DYNAMIC_SHARED(room);
  __shared__ float vectors[2 * PITCH];
  const int mode = blockIdx.x, size = tiles[blockIdx.z].size[mode];
  float* solved = transposed + matrix_at(mode);
  orthonormal_basis(factors + matrix_at(mode), size, PITCH, working_matrix(room, spill, mode, size),
                    vectors, solved);
  __syncthreads();
  for (int i = threadIdx.x; i < size * size; i += blockDim.x) {
    plain[matrix_at(mode) + i / size * PITCH + i % size] = solved[i % size * PITCH + i / size];
  }
}
