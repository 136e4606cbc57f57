// The lapped synthesis, as the sum of the filters of the coefficients that are not zero: the twin
// of sparse_transform.h.
//
// A filter covers 2 x 2 squares, and is even or odd about its middle, so its top left quarter says
// it all. A thread has four pixels of that quarter which are each other's mirror images, one in
// each cell. Whatever overlaps them then lands on the same thread, so no sum has to be passed
// round.

constexpr int TEAM = PLANES * BUNDLE;  // threads that share a run of positions
constexpr int TEAMS_ACROSS = 2, TRANSFORM_THREADS = TEAMS_ACROSS * TEAMS_ACROSS * TEAM;

__device__ __forceinline__ float with_sign(float value, unsigned sign_bit) {
  return __uint_as_float(__float_as_uint(value) ^ (sign_bit & ODD_DOWN));
}

__device__ __forceinline__ void swap_if(bool condition, Quad& first, Quad& second) {
#pragma unroll
  for (int i = 0; i < 4; ++i) {
    const float kept = first[i];
    first[i] = condition ? second[i] : kept;
    second[i] = condition ? kept : second[i];
  }
}

// What a position gives to its four squares, row by row, before three of them are mirrored. Beyond
// the picture, a position is the mirror image of the nearest one inside.
__device__ __forceinline__ void sum_filters(const Job& job, const Box& known, const Quad* quarters,
                                            int y, int x, Quad (&sums)[4]) {
  const int position = known.nearest_index(y, x);
  const Coefficient* list = job.coefficients + position * CHANNELS;
#pragma unroll 4
  for (int n = 0, length = job.counts[position]; n < length; ++n) {
    const Coefficient coefficient = list[n];
    const unsigned filter = coefficient.filter;
    const Quad quarter = quarters[filter % ODD_ACROSS * TEAM];
    const float right = with_sign(coefficient.value, filter << 1);
    add_scaled(sums[0], quarter, coefficient.value);
    add_scaled(sums[1], quarter, right);
    add_scaled(sums[2], quarter, with_sign(coefficient.value, filter));
    add_scaled(sums[3], quarter, with_sign(right, filter));
  }
  const bool beyond_rows = y != known.nearest_row(y), beyond_columns = x != known.nearest_column(x);
  if (!beyond_rows && !beyond_columns) return;
  swap_if(beyond_rows, sums[0], sums[2]), swap_if(beyond_rows, sums[1], sums[3]);
  swap_if(beyond_columns, sums[0], sums[1]), swap_if(beyond_columns, sums[2], sums[3]);
}

// A team takes TEAM_SIDE x TEAM_SIDE squares, and one more position each way.
KERNEL_OF(TRANSFORM_THREADS, 4)
sparse_transform(const Job* __restrict__ jobs, int count, const float* __restrict__ weights) {
  __shared__ Quad from_above[TEAM_SIDE][TRANSFORM_THREADS];  // each thread has its own
  constexpr int SIDE = TEAMS_ACROSS * TEAM_SIDE;
  const auto [job, area, patch_top, patch_left] = own_patch<TRANSFORM, SIDE, SIDE>(jobs, count);
  const int team = threadIdx.x / TEAM, member = threadIdx.x % TEAM;
  const int top = patch_top + team / TEAMS_ACROSS * TEAM_SIDE;
  const int left = patch_left + team % TEAMS_ACROSS * TEAM_SIDE;
  if (!area.holds(top, left)) return;
  const Box known = job.areas[STEP_MAP], cell_box = job.cell_box;
  const Quad* quarters = (const Quad*)(weights + QUARTERS) + member;
#pragma unroll 1
  for (int y = top - 1; y < top + TEAM_SIDE && y < area.bottom; ++y) {
    Quad from_left = {}, from_left_below = {};
#pragma unroll 1
    for (int x = left - 1; x < left + TEAM_SIDE && x < area.right; ++x) {
      Quad sums[4] = {}, below;
      sum_filters(job, known, quarters, y, x, sums);
      if (x >= left && y >= top) {
        const Quad above = from_above[x - left][threadIdx.x];
        const int first = cell_box.index(2 * y - 1, 2 * x - 1, member / BUNDLE);
#pragma unroll
        for (int cell = 0; cell < 4; ++cell) {
          const int at = first + cell / 2 * cell_box.width() + cell % 2;
          const int mirror = cell / 2 * (BUNDLE - CELL) + cell % 2 * (CELL - 1);
          job.cells[at * BUNDLE + (member % BUNDLE ^ mirror)] =
              above[cell] + (from_left[cell] + sums[0][cell]);
        }
      }
#pragma unroll
      for (int cell = 0; cell < 4; ++cell) {
        below[cell] = from_left_below[cell] + sums[2][cell ^ 2];
        from_left[cell] = sums[1][cell ^ 1];
        from_left_below[cell] = sums[3][cell ^ 3];
      }
      if (x >= left) from_above[x - left][threadIdx.x] = below;
    }
  }
}
