// How many steps each detail symbol is worth, from the mean planes: the twin of step_map.h. It
// leaves a list of coefficients for each position, and the hints for the filter.

constexpr int MAP_INPUTS = 2 * PLANES + 1;
constexpr int INPUT_SIDE = MAP_SIDE + 2, ACTIVITY_SIDE = MAP_SIDE + 4;
constexpr float ACTIVITY_FLOOR = 0.3f;
constexpr unsigned ODD_DOWN = 1u << 31, ODD_ACROSS = 1u << 30;

// The channel, with a flag for each axis about which its filter is odd.
__device__ __forceinline__ unsigned filter_of(const float* weights, int channel) {
  return (unsigned)weights[SYMMETRIES + channel] * ODD_ACROSS | channel;
}

// Adds an input times its weights, which are [OUTPUTS].
template <int OUTPUTS>
__device__ __forceinline__ void add_input(Quad (&sums)[OUTPUTS / 4], const float* weights,
                                          float input) {
#pragma unroll
  for (int i = 0; i < OUTPUTS / 4; ++i) add_scaled(sums[i], quad_at(weights + 4 * i), input);
}

template <int OUTPUTS>
__device__ __forceinline__ void start_from_bias(Quad (&sums)[OUTPUTS / 4], const float* bias,
                                                float feature) {
#pragma unroll
  for (int i = 0; i < OUTPUTS / 4; ++i) {
    sums[i] = quad_at(bias + 4 * i);
    add_scaled(sums[i], quad_at(bias + OUTPUTS + 4 * i), feature);
  }
}

// A layer on rectified hidden units. Its weights are [MAP_UNITS][OUTPUTS], and its bias follows.
template <int OUTPUTS>
__device__ __forceinline__ void map_layer(Quad (&sums)[OUTPUTS / 4], const float* weights,
                                          const Quad (&units)[MAP_UNITS / 4], float feature) {
  start_from_bias<OUTPUTS>(sums, weights + MAP_UNITS * OUTPUTS, feature);
#pragma unroll
  for (int i = 0; i < MAP_UNITS; ++i) {
    add_input<OUTPUTS>(sums, weights + i * OUTPUTS, relu(units[i / 4][i % 4]));
  }
}

// Both arrays are centred on the patch, and repeat the picture's edge.
__device__ __forceinline__ void make_map_inputs(const Job& job, int top, int left,
                                                float (*activity)[ACTIVITY_SIDE][ACTIVITY_SIDE],
                                                float (*inputs)[INPUT_SIDE][INPUT_SIDE]) {
  const Box known = job.areas[MEANS];
  for (int i = threadIdx.x; i < ACTIVITY_SIDE * ACTIVITY_SIDE; i += MAP_THREADS) {
    const int row = i / ACTIVITY_SIDE, column = i % ACTIVITY_SIDE;
    const int y = known.nearest_row(top - 2 + row), x = known.nearest_column(left - 2 + column);
    Quad sums = {};
#pragma unroll
    for (int n = 0; n < 9; ++n) {
      add_scaled(sums, Quad(job.means[known.nearest_index(y + n / 3 - 1, x + n % 3 - 1)]), 1);
    }
    const Quad own = job.means[known.index(y, x)];
    for (int p = 0; p < PLANES; ++p)
      activity[p][row][column] = fabsf(own[p] - sums[p] * (1.0f / 9));
  }
  __syncthreads();
  for (int i = threadIdx.x; i < INPUT_SIDE * INPUT_SIDE; i += MAP_THREADS) {
    const int row = i / INPUT_SIDE, column = i % INPUT_SIDE;
    const int y = known.nearest_row(top - 1 + row), x = known.nearest_column(left - 1 + column);
    const int down = y - top + 2, across = x - left + 2;
    const Quad own = job.means[known.index(y, x)];
    float pooled = 0;
    for (int n = 0; n < 9; ++n) pooled += activity[0][down + n / 3 - 1][across + n % 3 - 1];
    inputs[PLANES][row][column] = __logf(ACTIVITY_FLOOR + pooled * (1.0f / 9));
    for (int p = 0; p < PLANES; ++p) {
      inputs[p][row][column] = __logf(ACTIVITY_FLOOR + activity[p][down][across]);
      inputs[PLANES + 1 + p][row][column] = own[p] * (job.step / STRIDE);
    }
  }
  __syncthreads();
}

// Takes a detail channel's value in steps.
__device__ __forceinline__ Coefficient mapped(const float* weights,
                                              const Quad (&hidden)[MAP_UNITS / 4], float feature,
                                              int channel, float value) {
  float sum = bias_at(weights + GAIN_BIAS, DETAIL, channel, feature);
#pragma unroll
  for (int i = 0; i < MAP_UNITS / 4; ++i) {
    const Quad four = quad_at(weights + GAIN_WEIGHTS + channel * MAP_UNITS + 4 * i);
#pragma unroll
    for (int k = 0; k < 4; ++k) sum += four[k] * relu(hidden[i][k]);
  }
  return {value * gain(sum), filter_of(weights, PLANES + channel)};
}

// A thread takes a position.
KERNEL_OF(MAP_THREADS, 2)
step_map(const Job* __restrict__ jobs, int count, const float* __restrict__ weights,
         const ParsedTile* __restrict__ tiles, const int* __restrict__ starts,
         const unsigned* __restrict__ entries) {
  __shared__ float activity[PLANES][ACTIVITY_SIDE][ACTIVITY_SIDE];
  __shared__ float inputs[MAP_INPUTS][INPUT_SIDE][INPUT_SIDE];
  const auto [job, area, top, left] = own_patch<STEP_MAP, MAP_SIDE, MAP_SIDE>(jobs, count);
  make_map_inputs(job, top, left, activity, inputs);
  const int row = threadIdx.x / MAP_SIDE, column = threadIdx.x % MAP_SIDE;
  const int y = top + row, x = left + column, position = area.index(y, x);
  if (!area.holds(y, x)) return;

  const float feature = job.feature;
  Quad first[MAP_UNITS / 4], hidden[MAP_UNITS / 4], hints[GATE_UNITS / 4];
  start_from_bias<MAP_UNITS>(first, weights + MAP_FIRST + 9 * MAP_INPUTS * MAP_UNITS, feature);
#pragma unroll 1
  for (int input = 0; input < MAP_INPUTS; ++input) {
#pragma unroll
    for (int tap = 0; tap < 9; ++tap) {
      add_input<MAP_UNITS>(first, weights + MAP_FIRST + (9 * input + tap) * MAP_UNITS,
                           inputs[input][row + tap / 3][column + tap % 3]);
    }
  }
  map_layer<MAP_UNITS>(hidden, weights + MAP_SECOND, first, feature);
  map_layer<GATE_UNITS>(hints, weights + MAP_HINT, hidden, feature);
#pragma unroll
  for (int i = 0; i < GATE_UNITS / 4; ++i)
    quad_at(job.hints + position * GATE_UNITS + 4 * i) = hints[i];

  Coefficient* list = job.coefficients + position * CHANNELS;
  const Quad means = job.means[job.areas[MEANS].index(y, x)];
  for (int p = 0; p < PLANES; ++p) list[p] = {means[p], (unsigned)p};
  if (job.grouped) {
    for (int n = PLANES, length = job.counts[position]; n < length; ++n) {
      list[n] = mapped(weights, hidden, feature, list[n].filter, list[n].value);
    }
    return;
  }
  const ParsedTile& tile = tiles[tile_number(job, y, x)];
  const int* start = starts + tile.first_start + y % TILE * tile.width + x % TILE;
  const int length = start[1] - start[0];
  for (int n = 0; n < length; ++n) {
    const unsigned entry = entries[start[0] + n];
    list[PLANES + n] = mapped(weights, hidden, feature, entry_channel(entry), entry_symbol(entry));
  }
  job.counts[position] = PLANES + length;
}
