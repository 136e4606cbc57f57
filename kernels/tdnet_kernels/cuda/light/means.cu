// The three mean planes, from the symbols of their blocks: the twin of mean_planes.h.

constexpr int MEAN_BLOCK = 4, MEAN_TAPS = 2 * MEAN_BLOCK, MEAN_CHANNELS = PLANES * BUNDLE;
constexpr int MEAN_BLOCKS = MAP_SIDE / MEAN_BLOCK + 2;  // along a patch, wherever it begins
constexpr int MAP_THREADS = MAP_SIDE * MAP_SIDE;

// In each plane, all but the block's own mean are worth more the larger they are together.
__device__ __forceinline__ void scale_means(const Job& job, const float* weights,
                                            const short* symbols, int plane, float* scaled) {
  float energy = 1e-4f;
  for (int c = PLANES + plane; c < MEAN_CHANNELS; c += PLANES) {
    energy += (float)symbols[c] * symbols[c];
  }
  const float growth = __expf(bias_at(weights + MEAN_GROWTH, PLANES, plane, job.feature));
  const float stretch = 1 + job.step * growth * sqrtf(energy);
  for (int c = plane; c < MEAN_CHANNELS; c += PLANES) {
    const float own_gain = gain(bias_at(weights + MEAN_GAINS, MEAN_CHANNELS, c, job.feature));
    scaled[c] = symbols[c] * (c < PLANES ? 1.0f : stretch) * own_gain;
  }
}

// The first of the two blocks that reach a position. At the picture's edge that is block -1.
__device__ __forceinline__ int first_block(int position) {
  return (position + MEAN_BLOCK / 2) / MEAN_BLOCK - 1;
}

// A block outside the picture stands for what the nearest one folds back.
__device__ __forceinline__ int mean_tap(int position, int block, int size) {
  const int tap = position + MEAN_BLOCK / 2 - block * MEAN_BLOCK;
  return block < 0 || block * MEAN_BLOCK >= size ? MEAN_TAPS - 1 - tap : tap;
}

// The first position of the nearest block that an area needs, given the end of that area.
__device__ __forceinline__ int block_start(int block, int end, int size) {
  return MEAN_BLOCK *
         clamped(block, 0, clamped(first_block(end - 1) + 1, 0, size / MEAN_BLOCK - 1));
}

// A thread takes a position.
KERNEL_OF(MAP_THREADS, 4)
mean_planes(const Job* __restrict__ jobs, int count, const float* __restrict__ weights,
            const ParsedTile* __restrict__ tiles, const short* __restrict__ means) {
  __shared__ float scaled[MEAN_BLOCKS * MEAN_BLOCKS][MEAN_CHANNELS + 1];
  const auto [job, area, top, left] = own_patch<MEANS, MAP_SIDE, MAP_SIDE>(jobs, count);
  if (const int block = threadIdx.x / PLANES; block < MEAN_BLOCKS * MEAN_BLOCKS) {
    const int y = block_start(first_block(top) + block / MEAN_BLOCKS, area.bottom, job.height);
    const int x = block_start(first_block(left) + block % MEAN_BLOCKS, area.right, job.width);
    const ParsedTile& tile = tiles[tile_number(job, y, x)];
    const int in_tile = (y % TILE * tile.width / MEAN_BLOCK + x % TILE) / MEAN_BLOCK;
    const short* symbols = means + tile.first_mean + in_tile * MEAN_CHANNELS;
    scale_means(job, weights, symbols, threadIdx.x % PLANES, scaled[block]);
  }
  __syncthreads();

  const int y = top + threadIdx.x / MAP_SIDE, x = left + threadIdx.x % MAP_SIDE;
  if (!area.holds(y, x)) return;
  Quad sums = {};
  for (int n = 0; n < 4; ++n) {
    const int row = first_block(y) + n / 2, column = first_block(x) + n % 2;
    const float* values =
        scaled[(row - first_block(top)) * MEAN_BLOCKS + column - first_block(left)];
    const int tap = mean_tap(y, row, job.height) * MEAN_TAPS + mean_tap(x, column, job.width);
    const Quad* filters = (const Quad*)(weights + MEAN_FILTERS) + tap;
#pragma unroll 8
    for (int c = 0; c < MEAN_CHANNELS; ++c) {
      if (values[c] != 0) add_scaled(sums, Quad(filters[c * MEAN_TAPS * MEAN_TAPS]), values[c]);
    }
  }
  job.means[area.index(y, x)] = sums;
}
