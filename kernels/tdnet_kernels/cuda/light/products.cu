// The filter's layers as products of matrices, on the plain or on the tensor cores.
//
// A block has FILTER_ROWS rows of FILTER_COLUMNS spots, and a warp has WARP_ROWS of those rows. A
// thread has two spots in each, and four channels of every bundle. That is how the tensor cores
// leave their results, so nothing outside this file knows which cores made them.
//
// Inputs lie in shared memory as [row][column][SPOT_PITCH]. Weights come in blocks of 16 x 16,
// which are [input][output] for the plain cores and [output][input] for the tensor cores.

constexpr int FILTER_THREADS = FILTER_ROWS / WARP_ROWS * 32, SPOTS = 2 * WARP_ROWS;
constexpr int BLOCK = BUNDLE * BUNDLE;

using Bundle = Quad[SPOTS];

// On the plain cores, a lane has the same weights as its neighbour, and the same inputs as the next
// but one. Either way, a load of 16 bytes a lane then takes half the time.
__device__ __forceinline__ int own_channel() {
  return 4 * (TENSOR_CORES ? threadIdx.x % 4 : threadIdx.x / 2 % 4);
}

__device__ __forceinline__ int first_column() {
  return TENSOR_CORES ? threadIdx.x / 4 % 8 : threadIdx.x / 8 % 4 * 2 + threadIdx.x % 2;
}

__device__ __forceinline__ int spot_row(int spot) {
  return threadIdx.x / 32 * WARP_ROWS + spot / 2;
}
__device__ __forceinline__ int spot_column(int spot) { return first_column() + spot % 2 * 8; }

// In an array whose rows have COLUMNS spots.
template <int COLUMNS>
__device__ __forceinline__ int spot_at(int spot) {
  return (spot_row(spot) * COLUMNS + spot_column(spot)) * SPOT_PITCH;
}

#if TENSOR_CORES

#ifndef TENSOR_PRODUCT
#define TENSOR_PRODUCT(c0, c1, c2, c3, a0, a1, a2, a3, b0, b1)          \
  asm volatile(                                                         \
      "mma.sync.aligned.m16n8k8.row.col.f32.tf32.tf32.f32 "             \
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};" \
      : "+f"(c0), "+f"(c1), "+f"(c2), "+f"(c3)                          \
      : "r"(a0), "r"(a1), "r"(a2), "r"(a3), "r"(b0), "r"(b1))
#endif

// A tensor core takes 10 bits of a mantissa. Part 0 of a value is those, and part 1 what they miss.
__device__ __forceinline__ unsigned tensor_part(float value, int part) {
  const unsigned rounded = (__float_as_uint(value) + 0x1000) & ~0x1FFFu;
  return part ? __float_as_uint(value - __uint_as_float(rounded)) : rounded;
}

// Adds a bundle of inputs, times one block of weights for each bundle of sums. A product's order of
// inputs and of outputs is free, so both are chosen to give a thread four neighbouring channels.
template <int COLUMNS, int COUNT, bool PRECISE = false>
__device__ __forceinline__ void multiply(Bundle* sums, const float* inputs, const float* weights) {
  Bundle values;
#pragma unroll
  for (int s = 0; s < SPOTS; ++s) values[s] = quad_at(inputs + spot_at<COLUMNS>(s) + own_channel());
#pragma unroll
  for (int n = 0; n < 2 * COUNT; ++n) {
    const int out = n % 2 * 2, row = first_column() / 2 * 4 + out + first_column() % 2;
    const Quad four = quad_at(weights + n / 2 * BLOCK + row * BUNDLE + own_channel());
#pragma unroll
    for (int term = 0; term < (PRECISE ? 6 : 2); ++term) {
      const int k = term % 2 * 2, part = term / 2 == 1, weight_part = term / 2 == 2;
#pragma unroll
      for (int s = 0; s < SPOTS; s += 2) {
        Quad &near = sums[n / 2][s], &far = sums[n / 2][s + 1];
        TENSOR_PRODUCT(near[out], near[out + 1], far[out], far[out + 1],
                       tensor_part(values[s][k], part), tensor_part(values[s + 1][k], part),
                       tensor_part(values[s][k + 1], part), tensor_part(values[s + 1][k + 1], part),
                       tensor_part(four[k], weight_part), tensor_part(four[k + 1], weight_part));
      }
    }
  }
}

#else

// Adds a bundle of inputs, times one block of weights for each bundle of sums.
template <int COLUMNS, int COUNT, bool PRECISE = false>
__device__ __forceinline__ void multiply(Bundle* sums, const float* inputs, const float* weights) {
#pragma unroll
  for (int first = 0; first < BUNDLE; first += 4) {
    Bundle values;
#pragma unroll
    for (int s = 0; s < SPOTS; ++s) values[s] = quad_at(inputs + spot_at<COLUMNS>(s) + first);
#pragma unroll
    for (int k = 0; k < 4; ++k) {
#pragma unroll
      for (int b = 0; b < COUNT; ++b) {
        const Quad four = quad_at(weights + b * BLOCK + (first + k) * BUNDLE + own_channel());
#pragma unroll
        for (int s = 0; s < SPOTS; ++s) add_scaled(sums[b][s], four, values[s][k]);
      }
    }
  }
}

#endif

// One bundle of inputs through TAPS x TAPS taps. The weights are [tap][OUTPUTS] blocks, and the
// sums take COUNT of those outputs.
template <int TAPS, int COLUMNS, int OUTPUTS, int COUNT, bool PRECISE = false>
__device__ __forceinline__ void convolve(Bundle* sums, const float* inputs, const float* weights) {
#pragma unroll 1
  for (int tap = 0; tap < TAPS * TAPS; ++tap) {
    multiply<COLUMNS, COUNT, PRECISE>(sums,
                                      inputs + (tap / TAPS * COLUMNS + tap % TAPS) * SPOT_PITCH,
                                      weights + tap * OUTPUTS * BLOCK);
  }
}

// Fills ROWS x COLUMNS spots from one layer of a job's array. What lies outside its box is zero.
template <int ROWS, int COLUMNS>
__device__ __forceinline__ void fetch_spots(float* spots, const float* array, const Box& box,
                                            int layer, int top, int left) {
#pragma unroll
  for (int first = 0; first < ROWS * COLUMNS * 4; first += FILTER_THREADS) {
    const int spot = (first + threadIdx.x) / 4, channel = threadIdx.x % 4 * 4;
    const int y = top + spot / COLUMNS, x = left + spot % COLUMNS;
    if (spot >= ROWS * COLUMNS) break;
    Quad four = {};
    if (box.holds(y, x)) four = quad_at(array + box.index(y, x, layer) * BUNDLE + channel);
    quad_at(spots + spot * SPOT_PITCH + channel) = four;
  }
}
