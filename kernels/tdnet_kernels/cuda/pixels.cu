// These kernels move pictures. They need no model, so they are a module of their own.
// Each block takes one row.

// Samples shaped (height, width, planes). A stride is in bytes, and may be negative or zero.
struct View {
  unsigned char* start;
  long long height, width, planes;
  long long row_stride, column_stride, plane_stride;
  long long sample_bytes;
};

template <class Sample = unsigned char>
__device__ __forceinline__ Sample& at(const View& view, int row, int column, int plane) {
  return *(Sample*)(view.start + (row * view.row_stride + column * view.column_stride +
                                  plane * view.plane_stride));
}

template <class Sample>
__device__ __forceinline__ void copy_row(const View& source, const View& target) {
  const int row = blockIdx.x < source.height ? blockIdx.x : source.height - 1;
  for (int x = threadIdx.x; x < target.width; x += THREADS) {
    const int column = x < source.width ? x : source.width - 1;
    for (int plane = 0; plane < target.planes; ++plane) {
      at<Sample>(target, blockIdx.x, x, plane) = at<Sample>(source, row, column, plane);
    }
  }
}

// Past the source's right and bottom edges, its last pixel repeats. Both have one type.
KERNEL copy_pixels(View source, View target) {
  if (target.sample_bytes == 1) copy_row<unsigned char>(source, target);
  else if (target.sample_bytes == 2) copy_row<short>(source, target);
  else if (target.sample_bytes == 4) copy_row<int>(source, target);
  else copy_row<long long>(source, target);
}

// The twin of HostPlanes.write for a single plane. Samples are bytes or a signal's floats.
KERNEL copy_as_grey(View rgb, View grey) {
  for (int x = threadIdx.x; x < grey.width; x += THREADS) {
    if (grey.sample_bytes == 1) {
      int total = 1;
      for (int plane = 0; plane < 3; ++plane) total += at(rgb, blockIdx.x, x, plane);
      at(grey, blockIdx.x, x, 0) = total / 3;
    } else {
      float total = 0;
      for (int plane = 0; plane < 3; ++plane) total += at<float>(rgb, blockIdx.x, x, plane);
      at<float>(grey, blockIdx.x, x, 0) = total / 3;
    }
  }
}

// The source has one more plane than the target: its opacity. This rounds as Pillow's paste does.
KERNEL copy_masked(View source, View target) {
  for (int x = threadIdx.x; x < target.width; x += THREADS) {
    const int opacity = at(source, blockIdx.x, x, target.planes);
    if (!opacity) continue;
    for (int plane = 0; plane < target.planes; ++plane) {
      unsigned char& under = at(target, blockIdx.x, x, plane);
      under = (at(source, blockIdx.x, x, plane) * opacity + under * (255 - opacity) + 127) / 255;
    }
  }
}

struct ColourMap {
  int matrix[3][3], bias[3], bits;
};

// The twin of colours.py's ColourMap.apply.
KERNEL map_colours(View rgb, ColourMap map) {
  for (int x = threadIdx.x; x < rgb.width; x += THREADS) {
    const int row = blockIdx.x;
    const int red = at(rgb, row, x, 0), green = at(rgb, row, x, 1), blue = at(rgb, row, x, 2);
#pragma unroll
    for (int c = 0; c < 3; ++c) {
      const int sum = map.matrix[c][0] * red + map.matrix[c][1] * green + map.matrix[c][2] * blue;
      const int level = (sum + map.bias[c]) >> map.bits;
      at(rgb, row, x, c) = level < 0 ? 0 : level > 255 ? 255 : level;
    }
  }
}
