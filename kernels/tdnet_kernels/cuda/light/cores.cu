// A group's core back to detail: the twin of tucker.h. Jobs at full rank have no blocks here.
//
// An aligned factor is nearly a choice of indices, so every product skips zeros.

// A tile's three transposed bases follow each other, and then room to work out the last.
__device__ __forceinline__ float* basis_of(const Job& job, int row, int column, int mode) {
  return job.bases + job.areas[BASES].index(row, column) * BASES_FLOATS + mode * TILE * TILE;
}

// A patch is a tile, and blockIdx.y is the mode.
KERNEL tile_bases(const Job* __restrict__ jobs, int count, const ParsedTile* __restrict__ tiles,
                  const short* __restrict__ factors) {
  DYNAMIC_SHARED(room);
  __shared__ float vectors[2 * PITCH];
  const auto [job, area, row, column] = own_patch<BASES, 1, 1>(jobs, count);
  const ParsedTile& tile = tiles[tile_number(job, row * TILE, column * TILE)];
  const int mode = blockIdx.y, size = mode == 0 ? tile.height : mode == 1 ? tile.width : DEPTH;
  const short* factor = factors + tile.first_factor + (mode > 0 ? tile.height * tile.height : 0) +
                        (mode > 1 ? tile.width * tile.width : 0);
  float* basis = basis_of(job, row, column, mode);
  orthonormal_basis(factor, size, size, size <= SHARED_ROWS ? room : basis + DEPTH * DEPTH, vectors,
                    basis);
}

constexpr int WARP = 32, CORE_BASE = BASE - PLANES;
constexpr int FIBRE_RUNS = (DEPTH + WARP - 1) / WARP;  // a lane has one channel of each
constexpr float LEAST_ENTRY = 1e-9f;
constexpr float NEGLIGIBLE_LEVELS = 0.01f;  // a coefficient that is worth no more is left out

struct Core {
  const int* starts;
  const unsigned* entries;
  const float* levels;
  int last_level, height, width;
};

// Adds to `fibre` the core's column `j`, mixed by a row of the first basis. A warp does this.
__device__ __forceinline__ void mix_rows(const Core& core, const float* weights, int j,
                                         float* fibre) {
  for (int i = 0; i < core.height; ++i) {
    const float weight = weights[i * core.height];
    if (!(fabsf(weight) > LEAST_ENTRY)) continue;
    const int* start = core.starts + i * core.width + j;
    for (int n = start[0] + threadIdx.x % WARP; n < start[1]; n += WARP) {
      const int channel = entry_channel(core.entries[n]), symbol = entry_symbol(core.entries[n]);
      const float level = core.levels[clamped(symbol < 0 ? -symbol : symbol, 0, core.last_level)];
      if (channel >= CORE_BASE) fibre[channel - CORE_BASE] += weight * copysignf(level, symbol);
    }
    __syncwarp();
  }
}

// Each lane adds its share of a row of DEPTH floats.
__device__ __forceinline__ void add_fibre(float (&sums)[FIBRE_RUNS], const float* row,
                                          float weight) {
#pragma unroll
  for (int run = 0; run < FIBRE_RUNS; ++run) {
    if (const int c = run * WARP + threadIdx.x % WARP; c < DEPTH) sums[run] += weight * row[c];
  }
}

// Appends the coefficients that the lanes keep, in the lanes' order.
__device__ __forceinline__ void append(Coefficient* list, int& length, bool keep, float value,
                                       unsigned channel) {
  const unsigned kept = __ballot_sync(FULL_WARP, keep);
  if (keep) list[length + __popc(kept & ((1u << threadIdx.x % WARP) - 1))] = {value, channel};
  length += __popc(kept);
}

// A patch is a row of a tile: the area counts rows in positions, and columns in tiles. It leaves
// each position's list with bare channels and values, for the step map to finish.
KERNEL expand_cores(const Job* __restrict__ jobs, int count, const ParsedTile* __restrict__ tiles,
                    const int* __restrict__ starts, const unsigned* __restrict__ entries,
                    const int* __restrict__ ranges) {
  __shared__ float levels[MAX_LEVELS], mixed[TILE * DEPTH];
  const auto [job, area, y, column] = own_patch<CORES, 1, 1>(jobs, count);
  const int number = tile_number(job, y, column * TILE), lane = threadIdx.x % WARP;
  const ParsedTile& tile = tiles[number];
  const int* own_ranges = ranges + number * MAX_CHUNKS * 2;
  for (int i = threadIdx.x; i < TILE * DEPTH; i += THREADS) mixed[i] = 0;
  const int last = load_levels(levels, own_ranges, tile.chunks, job.levels_at_maxima);
  const Core core = {starts + tile.first_start, entries, levels, last, tile.height, tile.width};
  const float* down = basis_of(job, y / TILE, column, 0) + y % TILE;
  for (int j = threadIdx.x / WARP; j < core.width; j += THREADS / WARP) {
    mix_rows(core, down, j, mixed + j * DEPTH);
  }
  __syncthreads();

  const Box positions = job.areas[STEP_MAP];
  const float* across = basis_of(job, y / TILE, column, 1);
  const float* deep = basis_of(job, y / TILE, column, 2);
  const float negligible = NEGLIGIBLE_LEVELS / (255 * job.step);
  for (int x = threadIdx.x / WARP; x < core.width; x += THREADS / WARP) {
    if (!positions.holds(y, column * TILE + x)) continue;
    float fibre[FIBRE_RUNS] = {}, channels[FIBRE_RUNS] = {};
    for (int j = 0; j < core.width; ++j) {
      const float weight = across[j * core.width + x];
      if (fabsf(weight) > LEAST_ENTRY) add_fibre(fibre, mixed + j * DEPTH, weight);
    }
#pragma unroll
    for (int run = 0; run < FIBRE_RUNS; ++run) {
      unsigned left = __ballot_sync(FULL_WARP, fabsf(fibre[run]) > negligible);
      for (; left; left &= left - 1) {
        const int k = __ffs(left) - 1;
        add_fibre(channels, deep + (run * WARP + k) * DEPTH, __shfl_sync(FULL_WARP, fibre[run], k));
      }
    }

    const int position = positions.index(y, column * TILE + x);
    Coefficient* list = job.coefficients + position * CHANNELS + PLANES;
    const int* start = core.starts + y % TILE * core.width + x;
    int length = 0;
    for (int first = 0; first < CORE_BASE; first += WARP) {
      const int n = start[0] + first + lane;
      const unsigned entry = n < start[1] ? entries[n] : 0xFFFFu;
      const int channel = entry_channel(entry);
      append(list, length, channel < CORE_BASE, entry_symbol(entry), channel);
    }
#pragma unroll
    for (int run = 0; run < FIBRE_RUNS; ++run) {
      const float value = channels[run];
      append(list, length, fabsf(value) > negligible, value, CORE_BASE + run * WARP + lane);
    }
    if (lane == 0) job.counts[position] = PLANES + length;
  }
}
