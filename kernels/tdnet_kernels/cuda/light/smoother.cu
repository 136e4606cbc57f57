// Moves each cell towards the pixels before and after it on its edge: the twin of edge_smoother.h.

constexpr int MARGIN = 2;  // cells round a patch that a move or a slope can reach
constexpr int HELD_ROWS = SMOOTH_ROWS + 2 * MARGIN, HELD_COLUMNS = SMOOTH_COLUMNS + 2 * MARGIN;
constexpr int PIXEL_PITCH = HELD_COLUMNS * CELL + 1;  // a warp's 8 cells fill the banks
constexpr int PLANE_PITCH = HELD_ROWS * CELL * PIXEL_PITCH;
constexpr int SMOOTHER_INPUTS = 4, SMOOTHER_UNITS = 16, SMOOTHER_OUTPUTS = 5;
constexpr float ENERGY_FLOOR = 1e-4f;

struct Structure {
  float difference, product, energy;
};

struct Move {
  float across, down;  // a unit vector along the edge
  float strictness, gates[4];
};

// Lays the patch's cells out as rows of pixels, in which the picture's edge repeats.
__device__ __forceinline__ void fetch_pixels(const Patch& patch, float* pixels) {
  const Job& job = patch.job;
  const Box known = job.areas[CORRECT], cell_box = job.cell_box;
#pragma unroll 4
  for (int i = threadIdx.x; i < PLANES * HELD_ROWS * HELD_COLUMNS * CELL; i += THREADS) {
    const int line = i % CELL, column = i / CELL % HELD_COLUMNS;
    const int row = i / (CELL * HELD_COLUMNS) % HELD_ROWS,
              p = i / (CELL * HELD_COLUMNS * HELD_ROWS);
    const int y = clamped((patch.top - MARGIN + row) * CELL + line, known.top * CELL,
                          known.bottom * CELL - 1);
    const int x = patch.left - MARGIN + column;
    const int cell = cell_box.index(y / CELL, known.nearest_column(x), p);
    const Quad four = quad_at(job.cells + cell * BUNDLE + y % CELL * CELL);
    float* out = pixels + p * PLANE_PITCH + (row * CELL + line) * PIXEL_PITCH + column * CELL;
#pragma unroll
    for (int k = 0; k < CELL; ++k) {
      out[k] = x < known.left ? four[0] : x >= known.right ? four[CELL - 1] : four[k];
    }
  }
}

// Counts cells from the patch's first.
__device__ __forceinline__ const float* cell_at(const float* pixels, int row, int column) {
  return pixels + (row + MARGIN) * CELL * PIXEL_PITCH + (column + MARGIN) * CELL;
}

// A cell's structure tensor, by Scharr's filters on the brightness, as sums that are not yet
// scaled.
__device__ __forceinline__ Structure measure(const float* cell) {
  float acrosses = 0, products = 0, downs = 0;
#pragma unroll
  for (int x = 0; x < CELL; ++x) {
    float rises[CELL + 2], blurs[CELL + 2];
#pragma unroll
    for (int i = 0; i < CELL + 2; ++i) {
      const float* at = cell + (i - 1) * PIXEL_PITCH + x;
      rises[i] = at[1] - at[-1];
      blurs[i] = (at[-1] + at[1]) + 10.0f / 3 * at[0];
      if (i < 2) continue;
      const float across = (rises[i - 2] + rises[i]) + 10.0f / 3 * rises[i - 1];
      const float down = blurs[i] - blurs[i - 2];
      acrosses += across * across;
      products += across * down;
      downs += down * down;
    }
  }
  return {acrosses - downs, 2 * products, acrosses + downs};
}

// Takes the first of the 3 x 3 structures round the cell.
__device__ __forceinline__ Move plan_move(const Job& job, const float* weights,
                                          const Structure* structures) {
  float difference = 0, product = 0, energy = 0;
#pragma unroll
  for (int n = 0; n < 9; ++n) {
    // The blur, and what the slopes and the cell's mean have not been divided by.
    const float share =
        (n / 3 == 1 ? 2 : 1) * (n % 3 == 1 ? 2 : 1) * (3.0f / 32) * (3.0f / 32) / BUNDLE / 16;
    const Structure& near = structures[n / 3 * (SMOOTH_COLUMNS + 2) + n % 3];
    difference += share * near.difference;
    product += share * near.product;
    energy += share * near.energy;
  }
  const float directed = sqrtf(difference * difference + product * product + 1e-16f);
  const float coherence = __fdividef(directed, energy + ENERGY_FLOOR);
  const float inputs[SMOOTHER_INPUTS] = {
      2 * coherence, __logf(energy + ENERGY_FLOOR) * (1.0f / 3) + 2,
      __logf(relu(energy - directed) + ENERGY_FLOOR) * (1.0f / 3) + 2, job.feature};
  float outputs[SMOOTHER_OUTPUTS];
#pragma unroll
  for (int o = 0; o < SMOOTHER_OUTPUTS; ++o) outputs[o] = weights[SMOOTHER_LAST_BIAS + o];
#pragma unroll 4
  for (int unit = 0; unit < SMOOTHER_UNITS; ++unit) {
    const Quad first = quad_at(weights + SMOOTHER_FIRST + unit * SMOOTHER_INPUTS);
    float sum = weights[SMOOTHER_FIRST_BIAS + unit];
#pragma unroll
    for (int i = 0; i < SMOOTHER_INPUTS; ++i) sum += first[i] * inputs[i];
#pragma unroll
    for (int o = 0; o < SMOOTHER_OUTPUTS; ++o) {
      outputs[o] += weights[SMOOTHER_LAST + o * SMOOTHER_UNITS + unit] * relu(sum);
    }
  }
  const float larger = directed + fabsf(difference);
  const float scale = rsqrtf(larger * larger + product * product);
  Move move;
  move.across = scale * (difference < 0 ? larger : -product);
  move.down = scale * (difference < 0 ? -product : larger);
  move.strictness = __expf(2 * clamped(outputs[0], -4.0f, 4.0f) + 2);
  const float most = job.smoothing / 8 * coherence * coherence;
#pragma unroll
  for (int k = 0; k < 4; ++k) move.gates[k] = most * (1 + soft(2 * outputs[1 + k]));
  return move;
}

// Returns the whole pixels. The clamp keeps them within the margin, even if it is not a number.
__device__ __forceinline__ int split_move(float move, float& fraction) {
  const float inside = clamped(move, 1.0f - MARGIN * CELL, MARGIN * CELL - 1.0f);
  fraction = inside - floorf(inside);
  return (int)floorf(inside);
}

// Smooths one line of a cell.
__device__ __forceinline__ void move_line(const float* own, const Move& move,
                                          Quad (&sums)[PLANES]) {
  Quad centres[PLANES];
#pragma unroll
  for (int n = 0; n < PLANES * CELL; ++n) {
    sums[n / CELL][n % CELL] = centres[n / CELL][n % CELL] = own[n / CELL * PLANE_PITCH + n % CELL];
  }
#pragma unroll
  for (int n = 0; n < 4; ++n) {
    const float distance = (n / 2 ? 7 : 3) * (n % 2 ? -1 : 1);
    float across, down;
    const float* from = own + split_move(distance * move.down, down) * PIXEL_PITCH +
                        split_move(distance * move.across, across);
    Quad differences[PLANES], squares = {};
#pragma unroll
    for (int p = 0; p < PLANES; ++p, from += PLANE_PITCH) {
      float columns[CELL + 1];
#pragma unroll
      for (int i = 0; i <= CELL; ++i)
        columns[i] = from[i] + down * (from[PIXEL_PITCH + i] - from[i]);
#pragma unroll
      for (int i = 0; i < CELL; ++i) {
        differences[p][i] = (columns[i] - centres[p][i]) + across * (columns[i + 1] - columns[i]);
        squares[i] += differences[p][i] * differences[p][i];
      }
    }
#pragma unroll
    for (int i = 0; i < CELL; ++i) {
      const float likeness = __fdividef(1.0f, 1 + move.strictness * squares[i]);
#pragma unroll
      for (int p = 0; p < PLANES; ++p) {
        sums[p][i] += move.gates[n / 2 * 2 + (p > 0)] * likeness * differences[p][i];
      }
    }
  }
}

KERNEL_OF(THREADS, 3)
smooth(const Job* __restrict__ jobs, int count, const float* __restrict__ weights) {
  DYNAMIC_SHARED(pixels);
  __shared__ Structure structures[(SMOOTH_ROWS + 2) * (SMOOTH_COLUMNS + 2)];
  __shared__ Move moves[SMOOTH_ROWS * SMOOTH_COLUMNS];
  const Patch patch = own_patch<SMOOTH, SMOOTH_ROWS, SMOOTH_COLUMNS>(jobs, count);
  const Box known = patch.job.areas[CORRECT];
  fetch_pixels(patch, pixels);
  __syncthreads();
  for (int i = threadIdx.x; i < (SMOOTH_ROWS + 2) * (SMOOTH_COLUMNS + 2); i += THREADS) {
    const int y = known.nearest_row(patch.top - 1 + i / (SMOOTH_COLUMNS + 2));
    const int x = known.nearest_column(patch.left - 1 + i % (SMOOTH_COLUMNS + 2));
    structures[i] = measure(cell_at(pixels, y - patch.top, x - patch.left));
  }
  __syncthreads();
  for (int i = threadIdx.x; i < SMOOTH_ROWS * SMOOTH_COLUMNS; i += THREADS) {
    const int first = i / SMOOTH_COLUMNS * (SMOOTH_COLUMNS + 2) + i % SMOOTH_COLUMNS;
    moves[i] = plan_move(patch.job, weights, structures + first);
  }
  __syncthreads();
#pragma unroll 1
  for (int i = threadIdx.x; i < SMOOTH_ROWS * SMOOTH_COLUMNS * CELL; i += THREADS) {
    const int line = i % CELL, row = i / CELL / SMOOTH_COLUMNS, column = i / CELL % SMOOTH_COLUMNS;
    if (!patch.area.holds(patch.top + row, patch.left + column)) continue;
    Quad planes[PLANES];
    move_line(cell_at(pixels, row, column) + line * PIXEL_PITCH, moves[i / CELL], planes);
    write_pixels(patch.job, (patch.top + row) * CELL + line, (patch.left + column) * CELL, planes);
  }
}
