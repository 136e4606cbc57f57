// Gated shrinkage of saturated filter responses: the twin of light_filter.h.
//
// A gate looks at its neighbours' activity. One kernel would work out two more corners' responses
// on every side of a patch, which costs more than to pass them through device memory once.

constexpr int COLOUR_BUNDLES = COLOUR_UNITS / BUNDLE, LUMA_BUNDLES = LUMA_UNITS / BUNDLE;
constexpr int GATE_BUNDLES = GATE_UNITS / BUNDLE;
constexpr int OWN_FLOATS = FILTER_ROWS * FILTER_COLUMNS * SPOT_PITCH;
constexpr int WIDER = FILTER_COLUMNS + 1, WIDEST = FILTER_COLUMNS + 2;
constexpr int CELL_FLOATS = (FILTER_ROWS + 1) * WIDER * SPOT_PITCH;

// Where a thread's channels of a spot lie in one of the job's arrays.
__device__ __forceinline__ int channels_at(const Patch& patch, const Box& box, int layer,
                                           int spot) {
  const int y = patch.top + spot_row(spot), x = patch.left + spot_column(spot);
  return box.index(y, x, layer) * BUNDLE + own_channel();
}

__device__ __forceinline__ bool has_spot(const Patch& patch, const Box& box, int spot) {
  return box.holds(patch.top + spot_row(spot), patch.left + spot_column(spot));
}

// A corner takes the mean of the hints of the four cells that it touches.
__device__ __forceinline__ void add_hints(const Patch& patch, int bundle, Bundle& sums) {
  const Box known = patch.job.areas[STEP_MAP];
  const float* hints = patch.job.hints + bundle * BUNDLE + own_channel();
#pragma unroll
  for (int s = 0; s < SPOTS; ++s) {
    const int y = patch.top + spot_row(s), x = patch.left + spot_column(s);
#pragma unroll
    for (int n = 0; n < 4; ++n) {
      const int position = known.nearest_index((y - n / 2) >> 1, (x - n % 2) >> 1);
      add_scaled(sums[s], quad_at(hints + position * GATE_UNITS), 0.25f);
    }
  }
}

// Makes BUNDLES of responses from the cells' first INPUTS planes, and adds them to the activity.
// They are the responses from bundle `first` on. A cell may be far larger than its differences.
template <int INPUTS, int BUNDLES>
__device__ __forceinline__ void respond_with(const Patch& patch, const float* filters,
                                             const float* squeeze, int first, const float* cells,
                                             float* squares, Bundle* activity) {
  constexpr int AT_ONCE = BUNDLES % 3 == 0 ? 3 : BUNDLES % 2 == 0 ? 2 : 1;
#pragma unroll 1
  for (int done = 0; done < BUNDLES; done += AT_ONCE) {
    Bundle sums[AT_ONCE] = {};
#pragma unroll 1
    for (int p = 0; p < INPUTS; ++p) {
      convolve<2, WIDER, BUNDLES, AT_ONCE, true>(sums, cells + p * CELL_FLOATS,
                                                 filters + (p * 4 * BUNDLES + done) * BLOCK);
    }
#pragma unroll
    for (int b = 0; b < AT_ONCE; ++b) {
      const int bundle = first + done + b;
#pragma unroll
      for (int s = 0; s < SPOTS; ++s) {
        Quad responses, squared;
#pragma unroll
        for (int i = 0; i < 4; ++i) responses[i] = soft(sums[b][s][i]);
#pragma unroll
        for (int i = 0; i < 4; ++i) squared[i] = responses[i] * responses[i];
        quad_at(squares + spot_at<FILTER_COLUMNS>(s) + own_channel()) = squared;
        if (!has_spot(patch, patch.area, s)) continue;
        quad_at(patch.job.responses + channels_at(patch, patch.area, bundle, s)) = responses;
      }
      __syncwarp();
      multiply<FILTER_COLUMNS, GATE_BUNDLES>(activity, squares,
                                             squeeze + bundle * GATE_BUNDLES * BLOCK);
      __syncwarp();
    }
  }
}

// A spot is a corner.
KERNEL_OF(FILTER_THREADS, FILTER_BLOCKS)
respond(const Job* __restrict__ jobs, int count, const float* __restrict__ weights) {
  DYNAMIC_SHARED(room);
  float *const squares = room, *const cells = room + OWN_FLOATS;
  const Patch patch = own_patch<RESPOND, FILTER_ROWS, FILTER_COLUMNS>(jobs, count);
  const Job& job = patch.job;
  for (int p = 0; p < PLANES; ++p) {
    fetch_spots<FILTER_ROWS + 1, WIDER>(cells + p * CELL_FLOATS, job.cells, job.cell_box, p,
                                        patch.top - 1, patch.left - 1);
  }
  __syncthreads();
  if (patch.top + spot_row(0) >= patch.area.bottom) return;
  Bundle activity[GATE_BUNDLES] = {};
  respond_with<1, LUMA_BUNDLES>(patch, weights + LUMA_IN, weights + SQUEEZE, COLOUR_BUNDLES, cells,
                                squares, activity);
  respond_with<PLANES, COLOUR_BUNDLES>(patch, weights + COLOUR_IN, weights + SQUEEZE, 0, cells,
                                       squares, activity);
#pragma unroll
  for (int b = 0; b < GATE_BUNDLES; ++b) add_hints(patch, b, activity[b]);
#pragma unroll
  for (int n = 0; n < GATE_BUNDLES * SPOTS; ++n) {
    const int b = n / SPOTS, s = n % SPOTS;
    if (!has_spot(patch, patch.area, s)) continue;
    Quad rectified;
#pragma unroll
    for (int i = 0; i < 4; ++i) rectified[i] = relu(activity[b][s][i]);
    quad_at(job.activity + channels_at(patch, patch.area, b, s)) = rectified;
  }
}

__device__ __forceinline__ void fill_from_bias(Bundle& sums, const float* bias) {
#pragma unroll
  for (int s = 0; s < SPOTS; ++s) sums[s] = quad_at(bias + own_channel());
}

// Leaves in `mixed` what the gates are made from. Beyond the picture's corners the activity is
// zero.
__device__ __forceinline__ void mix_activity(const Patch& patch, const float* weights,
                                             float* around, float* mixed) {
  Bundle sums[GATE_BUNDLES];
#pragma unroll
  for (int b = 0; b < GATE_BUNDLES; ++b) fill_from_bias(sums[b], weights + MIX_BIAS + b * BUNDLE);
#pragma unroll 1
  for (int b = 0; b < GATE_BUNDLES; ++b) {
    fetch_spots<FILTER_ROWS + 2, WIDEST>(around, patch.job.activity, patch.job.areas[RESPOND], b,
                                         patch.top - 1, patch.left - 1);
    __syncthreads();
    convolve<3, WIDEST, GATE_BUNDLES, GATE_BUNDLES>(sums, around,
                                                    weights + MIX + b * 9 * GATE_BUNDLES * BLOCK);
#pragma unroll
    for (int s = 0; s < SPOTS; ++s) {
      quad_at(mixed + b * OWN_FLOATS + spot_at<FILTER_COLUMNS>(s) + own_channel()) =
          quad_at(around + (WIDEST + 1) * SPOT_PITCH + spot_at<WIDEST>(s) + own_channel());
    }
    __syncthreads();
  }
#pragma unroll
  for (int n = 0; n < GATE_BUNDLES * SPOTS; ++n) {
    const int b = n / SPOTS, s = n % SPOTS;
    float* const place = mixed + b * OWN_FLOATS + spot_at<FILTER_COLUMNS>(s) + own_channel();
    Quad own = quad_at(place);
#pragma unroll
    for (int i = 0; i < 4; ++i) own[i] += relu(sums[b][s][i]);
    quad_at(place) = own;
  }
  __syncwarp();
}

// Gates BUNDLES of responses from `first` on, and adds them to the first OUTPUTS planes.
template <int OUTPUTS, int BUNDLES>
__device__ __forceinline__ void correct_with(const Patch& patch, const float* weights,
                                             const float* filters, int first, const float* mixed,
                                             float* gated, Bundle* corrections) {
  const Box corners = patch.job.areas[RESPOND];
#pragma unroll 1
  for (int done = 0; done < BUNDLES; ++done) {
    const int bundle = first + done;
    Bundle responses = {}, gates;
#pragma unroll
    for (int s = 0; s < SPOTS; ++s) {
      if (!has_spot(patch, corners, s)) continue;
      responses[s] = quad_at(patch.job.responses + channels_at(patch, corners, bundle, s));
    }
    fill_from_bias(gates, weights + GATE_BIAS + bundle * BUNDLE);
#pragma unroll 1
    for (int b = 0; b < GATE_BUNDLES; ++b) {
      const int block = b * (COLOUR_BUNDLES + LUMA_BUNDLES) + bundle;
      multiply<FILTER_COLUMNS, 1>(&gates, mixed + b * OWN_FLOATS, weights + GATES + block * BLOCK);
    }
#pragma unroll
    for (int n = 0; n < SPOTS * 4; ++n) responses[n / 4][n % 4] *= 1 + soft(gates[n / 4][n % 4]);
    __syncthreads();
#pragma unroll
    for (int s = 0; s < SPOTS; ++s) {
      quad_at(gated + spot_at<FILTER_COLUMNS>(s) + own_channel()) = responses[s];
    }
    __syncthreads();
    convolve<2, FILTER_COLUMNS, OUTPUTS, OUTPUTS>(corrections, gated,
                                                  filters + done * 4 * OUTPUTS * BLOCK);
  }
}

// A spot is a corner and then the cell after it, which the last row and column cannot finish. A
// picture that needs no smoothing ends here.
KERNEL_OF(FILTER_THREADS, FILTER_BLOCKS)
correct(const Job* __restrict__ jobs, int count, const float* __restrict__ weights) {
  DYNAMIC_SHARED(room);
  float *const mixed = room, *const passing = room + GATE_BUNDLES * OWN_FLOATS;
  const Patch patch = own_patch<CORRECT, FILTER_ROWS - 1, FILTER_COLUMNS - 1>(jobs, count);
  const Job& job = patch.job;
  mix_activity(patch, weights, passing, mixed);
  Bundle corrections[PLANES] = {};
  correct_with<1, LUMA_BUNDLES>(patch, weights, weights + LUMA_OUT, COLOUR_BUNDLES, mixed, passing,
                                corrections);
  correct_with<PLANES, COLOUR_BUNDLES>(patch, weights, weights + COLOUR_OUT, 0, mixed, passing,
                                       corrections);
#pragma unroll
  for (int s = 0; s < SPOTS; ++s) {
    if (spot_row(s) == FILTER_ROWS - 1 || spot_column(s) == FILTER_COLUMNS - 1) continue;
    if (!has_spot(patch, patch.area, s)) continue;
    Quad planes[PLANES];
#pragma unroll
    for (int p = 0; p < PLANES; ++p) {
      float* const cell = job.cells + channels_at(patch, job.cell_box, p, s);
      planes[p] = quad_at(cell);
      add_scaled(planes[p], corrections[p][s], job.trust);
      if (job.smoothing > 0) quad_at(cell) = planes[p];
    }
    if (job.smoothing > 0) continue;
    write_pixels(job, (patch.top + spot_row(s)) * CELL + own_channel() / CELL,
                 (patch.left + spot_column(s)) * CELL, planes);
  }
}
