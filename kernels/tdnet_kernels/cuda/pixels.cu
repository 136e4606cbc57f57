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

// The rest are the twins of exact/samples.py. `count` goes on past `room`.
constexpr int SPACING = 256, MARK = 53, BUSY = 4;

__device__ __forceinline__ int green(const View& pixels, int row, int column) {
  return at(pixels, row, column, pixels.planes / 2);
}

KERNEL sample_patches(View pixels, unsigned char* patches, unsigned long long* count,
                      long long room) {
  if (blockIdx.x + 5 > pixels.height) return;
  const int planes = pixels.planes;
  for (int x = threadIdx.x; x + 5 <= pixels.width; x += THREADS) {
    int hash = 0;
#pragma unroll 1
    for (int place = 0; place < 16; ++place) {
      const int row = blockIdx.x + place / 4, column = x + place % 4;
      const int upper = green(pixels, row, column + 1) - green(pixels, row, column);
      const int lower = green(pixels, row + 1, column + 1) - green(pixels, row + 1, column);
      const int factor = (place & 1 ? 1 : 29) * (place & 2 ? 1 : 75) * (place & 4 ? 1 : 43) *
                         (place & 8 ? 1 : 109);
      hash += (lower - upper) * (factor % SPACING);
    }
    if ((hash & (SPACING - 1)) != MARK) continue;
    const unsigned long long slot = atomicAdd(count, 1ull);
    if (slot >= room) continue;
#pragma unroll 1
    for (int byte = 0; byte < 25 * planes; ++byte) {
      const int place = byte / planes;
      patches[slot * 25 * planes + byte] =
          at(pixels, blockIdx.x + place / 5, x + place % 5, byte % planes);
    }
  }
}

KERNEL sample_words(View pixels, unsigned long long* words, unsigned long long* count,
                    long long room) {
  const int planes = pixels.planes;
  for (int x = threadIdx.x; x + 8 <= pixels.width; x += THREADS) {
    const int first = green(pixels, blockIdx.x, x), second = green(pixels, blockIdx.x, x + 1);
    const bool is_busy = first - second >= BUSY || second - first >= BUSY;
    if ((29 * first + second) % SPACING != MARK || !is_busy) continue;
    unsigned long long word = 0;
    for (int byte = 0; byte < 8; ++byte) {
      const unsigned long long value = at(pixels, blockIdx.x, x + byte / planes, byte % planes);
      word |= value << 8 * byte;
    }
    const unsigned long long slot = atomicAdd(count, 1ull);
    if (slot < room) words[slot] = word;
  }
}
