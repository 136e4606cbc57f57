// Moving and sampling pictures. These need no model, so they are a module of their own.
// Each block takes one row.

// Bytes shaped (height, width, planes). A stride may be negative or zero.
struct View {
  unsigned char* start;
  long long height, width, planes;
  long long row_stride, column_stride, plane_stride;
};

__device__ __forceinline__ unsigned char& at(const View& view, int row, int column, int plane) {
  return view.start[row * view.row_stride + column * view.column_stride +
                    plane * view.plane_stride];
}

// Past the source's right and bottom edges, its last pixel repeats.
KERNEL copy_pixels(View source, View target) {
  const int row = blockIdx.x < source.height ? blockIdx.x : source.height - 1;
  for (int x = threadIdx.x; x < target.width; x += THREADS) {
    const int column = x < source.width ? x : source.width - 1;
    for (int plane = 0; plane < target.planes; ++plane) {
      at(target, blockIdx.x, x, plane) = at(source, row, column, plane);
    }
  }
}

// The twin of decoding.py's as_grey.
KERNEL copy_as_grey(View rgb, View grey) {
  for (int x = threadIdx.x; x < grey.width; x += THREADS) {
    int total = 1;
    for (int plane = 0; plane < 3; ++plane) total += at(rgb, blockIdx.x, x, plane);
    at(grey, blockIdx.x, x, 0) = total / 3;
  }
}

// The source has one more plane than the target, which is zero where a pixel is to be left alone.
KERNEL copy_masked(View source, View target) {
  for (int x = threadIdx.x; x < target.width; x += THREADS) {
    if (!at(source, blockIdx.x, x, target.planes)) continue;
    for (int plane = 0; plane < target.planes; ++plane) {
      at(target, blockIdx.x, x, plane) = at(source, blockIdx.x, x, plane);
    }
  }
}

// Stacks squares of the source in the target. `corners` has the top and the left of each.
KERNEL copy_squares(View source, View target, const int* corners) {
  const int side = target.width;
  const int* corner = corners + 2 * (blockIdx.x / side);
  for (int x = threadIdx.x; x < side; x += THREADS) {
    for (int plane = 0; plane < target.planes; ++plane) {
      at(target, blockIdx.x, x, plane) =
          at(source, corner[0] + blockIdx.x % side, corner[1] + x, plane);
    }
  }
}

// The next bytes of a plane, read row after row, as a little-endian number.
__device__ __forceinline__ unsigned long long take(const View& plane, int& row, int& column,
                                                   int count) {
  unsigned long long word = 0;
  for (int byte = 0; byte < count; ++byte) {
    word |= (unsigned long long)at(plane, row, column, 0) << 8 * byte;
    if (++column == plane.width) column = 0, ++row;
  }
  return word;
}

// The twin of survey.py's _sampled_runs, in no fixed order. `count` goes on past `room`.
KERNEL sample_runs(View green, unsigned long long* runs, unsigned long long* count, long long room,
                   long long spacing, long long mark, unsigned long long mixer) {
  const long long starts = (green.height - blockIdx.x) * green.width - 15;  // of 16 bytes each
  for (int x = threadIdx.x; x < green.width && x < starts; x += THREADS) {
    int row = blockIdx.x, column = x;
    const unsigned long long pair = take(green, row, column, 2);
    if (((3 * (pair & 255) + (pair >> 8)) & (spacing - 1)) != mark) continue;
    const unsigned long long first = pair | take(green, row, column, 6) << 16;
    const unsigned long long place = atomicAdd(count, 1ull);
    if (place < room) runs[place] = first * mixer + take(green, row, column, 8);
  }
}
