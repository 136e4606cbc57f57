// The variable-bits quantizer, and the way between a latent and its tiles: the twin of
// quantizer.py. Kernels take one block a tile row, unless they say otherwise.

#define HUGE_VALUE 3e38f
#define TILE_THREADS 1024  // where one block takes a whole tile

// Rounds the channels below `uniform` to symbols, and copies the others into a cube.
KERNEL gather(const Tile* __restrict__ tiles, const float* __restrict__ latent, int latent_width,
              short* __restrict__ symbols, float* __restrict__ cube, int uniform, int round_cube) {
  const Tile* tile = tiles + blockIdx.z;
  const int y = blockIdx.x;
  if (y >= tile->size[0]) return;
  const float* row = latent + ((tile->top + y) * latent_width + tile->left) * CHANNELS;
  for (int i = threadIdx.x; i < tile->size[1] * CHANNELS; i += THREADS) {
    const int x = i / CHANNELS, c = i % CHANNELS;
    if (c < uniform) {
      const float symbol = fminf(fmaxf(rintf(row[i]), -MAX_SYMBOL), MAX_SYMBOL);
      symbols[symbol_at(tile, y, x, c)] = (short)symbol;
    } else {
      cube[cube_at(y, x, c - BASE)] = round_cube ? rintf(row[i]) : row[i];
    }
  }
}

// The inverse of gather, for the part of each tile that lies in the latent.
KERNEL scatter(const Tile* __restrict__ tiles, const short* __restrict__ symbols,
               const float* __restrict__ cube, float* __restrict__ latent, int latent_height,
               int latent_width, int uniform) {
  const Tile* tile = tiles + blockIdx.z;
  const int y = blockIdx.x, row = tile->top + y;
  if (y >= tile->size[0] || row < 0 || row >= latent_height) return;
  for (int i = threadIdx.x; i < tile->size[1] * CHANNELS; i += THREADS) {
    const int x = i / CHANNELS, c = i % CHANNELS, column = tile->left + x;
    if (column < 0 || column >= latent_width) continue;
    latent[(row * latent_width + column) * CHANNELS + c] =
        c < uniform ? symbols[symbol_at(tile, y, x, c)] : cube[cube_at(y, x, c - BASE)];
  }
}

// Every thread gets the block's maximum. `partial` has a float a warp.
__device__ __forceinline__ float block_max(float value, float* partial) {
  for (int distance = 16; distance > 0; distance /= 2) {
    value = fmaxf(value, __shfl_xor_sync(FULL_WARP, value, distance));
  }
  if (threadIdx.x % 32 == 0) partial[threadIdx.x / 32] = value;
  __syncthreads();
  for (int warp = 0; warp < TILE_THREADS / 32; ++warp) value = fmaxf(value, partial[warp]);
  __syncthreads();
  return value;
}

__device__ __forceinline__ void write_range(int* ranges, int chunk, float bottom, float top) {
  if (threadIdx.x >= 2) return;
  const float units = rintf((threadIdx.x == 0 ? bottom : top) * RANGE_UNIT);
  ranges[(blockIdx.z * MAX_CHUNKS + chunk) * 2 + threadIdx.x] = (int)fminf(units, MAX_RANGE);
}

// One block a tile. Measures each chunk between `boundaries`, or lays out even chunks.
KERNEL_OF(TILE_THREADS, 1)
chunk_ranges(const Tile* __restrict__ tiles, const float* __restrict__ core,
             const float* __restrict__ boundaries, int* __restrict__ ranges, int chunks,
             int measured) {
  __shared__ float partial[TILE_THREADS / 32];
  const Tile* tile = tiles + blockIdx.z;
  const int passes = measured ? chunks : 1;
  float top = 0;
  for (int m = 0; m < passes; ++m) {
    const float start = m > 0 ? boundaries[m - 1] : 0.0f;
    const float end = m + 1 < passes ? boundaries[m] : HUGE_VALUE;
    float lowest = HUGE_VALUE, highest = 0;
    for (int i = threadIdx.x; i < tile->size[1] * DEPTH; i += TILE_THREADS) {
#pragma unroll 8
      for (int y = 0; y < tile->size[0]; ++y) {
        const float size = fabsf(core[cube_at(y, 0, i)]);
        if (size >= start) lowest = fminf(lowest, size);
        if (size < end) highest = fmaxf(highest, size);
      }
    }
    lowest = -block_max(-lowest, partial);
    const float bottom = m > 0 && lowest < end ? lowest : top;
    top = block_max(highest, partial);
    if (measured) write_range(ranges, m, bottom, top);
  }
  for (int m = 0; !measured && m < chunks; ++m) {
    const float count = 2 << m, start = count - 2, end = start + count;
    const bool stretch = m + 1 == chunks && top > end - 0.5f;
    write_range(ranges, m, start, stretch ? start + (top - start) * (count / (count - 1)) : end);
  }
}

__device__ __forceinline__ int nearest_level(const float* levels, int last, float size) {
  int low = 0, high = last;
  while (low < high) {
    const int middle = (low + high) / 2;
    if (size > (levels[middle] + levels[middle + 1]) / 2) low = middle + 1;
    else high = middle;
  }
  return low;
}

// Eq. (18).
KERNEL quantize(const Tile* __restrict__ tiles, const float* __restrict__ core,
                const int* __restrict__ ranges, short* __restrict__ symbols, int chunks,
                int at_maxima) {
  __shared__ float levels[MAX_LEVELS];
  const Tile* tile = tiles + blockIdx.z;
  const int y = blockIdx.x;
  if (y >= tile->size[0]) return;
  const int last = load_levels(levels, ranges + blockIdx.z * MAX_CHUNKS * 2, chunks, at_maxima);
  for (int i = threadIdx.x; i < tile->size[1] * DEPTH; i += THREADS) {
    const float value = core[cube_at(y, 0, i)];
    const int number = nearest_level(levels, last, fabsf(value));
    const int symbol = value < 0 ? -number : number;
    symbols[symbol_at(tile, y, i / DEPTH, BASE + i % DEPTH)] = (short)symbol;
  }
}

// One block a tile: the mean squared error that quantizing would leave in its core.
KERNEL_OF(TILE_THREADS, 1)
core_error(const Tile* __restrict__ tiles, const float* __restrict__ core,
           const int* __restrict__ ranges, float* __restrict__ errors, int chunks, int at_maxima) {
  __shared__ float levels[MAX_LEVELS], partial[TILE_THREADS / 32];
  const Tile* tile = tiles + blockIdx.z;
  const int last = load_levels(levels, ranges + blockIdx.z * MAX_CHUNKS * 2, chunks, at_maxima);
  float sum = 0;
  for (int y = 0; y < tile->rank[0]; ++y) {
    for (int i = threadIdx.x; i < tile->rank[1] * DEPTH; i += TILE_THREADS) {
      const float size = fabsf(core[cube_at(y, 0, i)]);
      const float error = size - levels[nearest_level(levels, last, size)];
      sum += error * error;
    }
  }
  sum = group_sum<32>(sum);
  if (threadIdx.x % 32 == 0) partial[threadIdx.x / 32] = sum;
  __syncthreads();
  if (threadIdx.x > 0) return;
  for (int warp = 1; warp < TILE_THREADS / 32; ++warp) sum += partial[warp];
  errors[blockIdx.z] = sum / (tile->rank[0] * tile->rank[1] * tile->rank[2]);
}

// Eq. (19).
KERNEL dequantize(const Tile* __restrict__ tiles, const short* __restrict__ symbols,
                  const int* __restrict__ ranges, float* __restrict__ core, int chunks,
                  int at_maxima) {
  __shared__ float levels[MAX_LEVELS];
  const Tile* tile = tiles + blockIdx.z;
  const int y = blockIdx.x;
  if (y >= tile->size[0]) return;
  const int last = load_levels(levels, ranges + blockIdx.z * MAX_CHUNKS * 2, chunks, at_maxima);
  for (int i = threadIdx.x; i < tile->size[1] * DEPTH; i += THREADS) {
    const int symbol = symbols[symbol_at(tile, y, i / DEPTH, BASE + i % DEPTH)];
    const int number = symbol < 0 ? -symbol : symbol;
    core[cube_at(y, 0, i)] = copysignf(levels[number < last ? number : last], symbol);
  }
}
