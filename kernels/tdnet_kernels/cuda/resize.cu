// Resizes crops as Pillow's BILINEAR does: with a triangle that widens as the picture shrinks,
// along the rows first, and rounding to a byte after each pass. resize.py is the twin of the
// struct.

struct Crop {
  const unsigned char* source;
  long long row_stride, column_stride, plane_stride;
  int height, width;
  unsigned char* target;  // RGB, packed
};

// The samples that one result is made of. Places are whole numbers, in units of which a sample is
// 2 * `results` long, so they are exact at any size.
struct Taps {
  __device__ __forceinline__ Taps(int result, int results, int samples)
      : spacing(2ll * results),
        centre((2ll * result + 1) * samples - results),
        reach(2ll * max(results, samples)),
        first(centre < reach ? 0 : (centre - reach) / spacing + 1),
        end(min((centre + reach - 1) / spacing + 1, (long long)samples)) {}

  __device__ __forceinline__ float weight(int sample) const {
    const long long distance = sample * spacing - centre;
    return reach - (distance < 0 ? -distance : distance);
  }

  long long spacing, centre, reach;
  int first, end;
};

__device__ __forceinline__ float rounded_mean(float sum, float weights) {
  return fminf(floorf(sum / weights + 0.5f), 255);
}

// A thread makes a pixel, and each crop has `blocks` blocks.
KERNEL resize_crops(const Crop* __restrict__ crops, int blocks, int height, int width) {
  const Crop crop = crops[blockIdx.x / blocks];
  const unsigned pixel = blockIdx.x % blocks * THREADS + threadIdx.x;
  if (pixel / width >= height) return;
  const Taps down(pixel / width, height, crop.height), across(pixel % width, width, crop.width);
  float sums[3] = {}, weights = 0;
#pragma unroll 1
  for (int y = down.first; y < down.end; ++y) {
    float row_sums[3] = {}, row_weights = 0;
#pragma unroll 2
    for (int x = across.first; x < across.end; ++x) {
      const unsigned char* sample = crop.source + y * crop.row_stride + x * crop.column_stride;
      const float weight = across.weight(x);
      row_weights += weight;
      for (int c = 0; c < 3; ++c) row_sums[c] += weight * sample[c * crop.plane_stride];
    }
    const float weight = down.weight(y);
    weights += weight;
    for (int c = 0; c < 3; ++c) sums[c] += weight * rounded_mean(row_sums[c], row_weights);
  }
  for (int c = 0; c < 3; ++c) crop.target[3ll * pixel + c] = rounded_mean(sums[c], weights);
}
