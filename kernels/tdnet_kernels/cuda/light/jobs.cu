// What the stages of the synthesis share. jobs.py is the twin of the structs, and source.py defines
// the upper-case constants.
//
// A job is one region of one picture. Each stage is one launch for a whole table of jobs: it cuts
// its area of every job into patches, and gives a block to each. Every sum is made in the same
// order wherever a patch begins, so a region has the very bytes of the whole picture.
//
// Cells of 4 x 4 pixels are numbered from the picture's first. Corner k lies between the cells
// k - 1 and k. Square m is the cells 2m - 1 and 2m, where the positions m - 1 and m overlap.

constexpr int PLANES = 3, STRIDE = 8, CELL = 4;
constexpr int BUNDLE = CELL * CELL;  // channels are stored in sixteens, such as a plane of a cell
constexpr int DETAIL = CHANNELS - PLANES;

__device__ __forceinline__ int clamped(int value, int low, int high) {
  return value < low ? low : value > high ? high : value;
}

// It also turns a NaN into a number.
__device__ __forceinline__ float clamped(float value, float low, float high) {
  return fminf(fmaxf(value, low), high);
}

__device__ __forceinline__ float gain(float a) { return __expf(clamped(a, -1.5f, 1.5f)); }
__device__ __forceinline__ float soft(float a) { return __fdividef(a, 1 + fabsf(a)); }
__device__ __forceinline__ float relu(float a) { return fmaxf(a, 0.0f); }

// Four floats that move in one access.
struct alignas(16) Quad {
  __device__ __forceinline__ float& operator[](int i) { return values[i]; }
  __device__ __forceinline__ float operator[](int i) const { return values[i]; }

  float values[4];
};

__device__ __forceinline__ Quad& quad_at(float* first) { return *(Quad*)first; }
__device__ __forceinline__ Quad quad_at(const float* first) { return *(const Quad*)first; }

__device__ __forceinline__ void add_scaled(Quad& sums, const Quad& values, float weight) {
#pragma unroll
  for (int i = 0; i < 4; ++i) sums[i] += weight * values[i];
}

struct Box {
  __device__ __forceinline__ int width() const { return right - left; }
  __device__ __forceinline__ int height() const { return bottom - top; }
  __device__ __forceinline__ int nearest_row(int y) const { return clamped(y, top, bottom - 1); }
  __device__ __forceinline__ int nearest_column(int x) const { return clamped(x, left, right - 1); }

  __device__ __forceinline__ bool holds(int y, int x) const {
    return y >= top && y < bottom && x >= left && x < right;
  }

  // In an array of [layer][height][width].
  __device__ __forceinline__ int index(int y, int x, int layer = 0) const {
    return (layer * height() + y - top) * width() + x - left;
  }

  __device__ __forceinline__ int nearest_index(int y, int x, int layer = 0) const {
    return index(nearest_row(y), nearest_column(x), layer);
  }

  int left, top, right, bottom;
};

// A value of the latent that is not zero. See `filter_of`.
struct alignas(8) Coefficient {
  float value;
  unsigned filter;
};

// An address in device memory. Told so, the compiler lets its loads pass stores to shared memory.
template <class Value>
struct Global {
  __device__ __forceinline__ operator Value*() const {
    __builtin_assume(__isGlobal(address));
    return address;
  }

  Value* address;
};

struct Region {
  Global<unsigned char> target;  // the box's first pixel
  long long row_stride, column_stride, plane_stride;
  int planes;         // of the target: 3, or 1 for grey
  int is_signal;      // floats from 0 to 1, and not bytes
  int height, width;  // of the picture, in positions
  float step;
  Box box;         // in pixels
  Box tiles;       // those that were parsed, which follow each other row by row
  int first_tile;  // among the parsed tiles
  int grouped, levels_at_maxima;
};

enum Stage { MEANS, BASES, CORES, STEP_MAP, TRANSFORM, RESPOND, CORRECT, SMOOTH, STAGES };

struct Job : Region {
  // Over the area of MEANS.
  Global<Quad> means;
  // Over that of BASES.
  Global<float> bases;
  // Over that of STEP_MAP.
  Global<Coefficient> coefficients;  // [position][CHANNELS], of which a position uses the first few
  Global<int> counts;
  Global<float> hints;  // [position][GATE_UNITS]
  // Over `cell_box`: [plane][row][column][BUNDLE].
  Global<float> cells;
  // Over the area of RESPOND: [bundle][row][column][BUNDLE].
  Global<float> responses, activity;

  Box cell_box;
  Box areas[STAGES];
  int first_blocks[STAGES];
  float feature, trust, smoothing;  // as in the native Step
};

struct Patch {
  const Job& job;
  Box area;  // the stage's whole area of the job
  int top, left;
};

// This block's patch. A job with no blocks in this stage is never found.
template <Stage stage, int ROWS, int COLUMNS>
__device__ __forceinline__ Patch own_patch(const Job* jobs, int count) {
  int low = 0;
  for (int high = count; high - low > 1;) {
    const int middle = (low + high) / 2;
    if (jobs[middle].first_blocks[stage] <= (int)blockIdx.x) low = middle;
    else high = middle;
  }
  const Box area = jobs[low].areas[stage];
  const int number = blockIdx.x - jobs[low].first_blocks[stage];
  const int across = (area.width() + COLUMNS - 1) / COLUMNS;
  return {jobs[low], area, area.top + number / across * ROWS,
          area.left + number % across * COLUMNS};
}

// The parsed tile that has this position.
__device__ __forceinline__ int tile_number(const Job& job, int y, int x) {
  return job.first_tile + job.tiles.index(y / TILE, x / TILE);
}

// A bias that follows the step has its slopes after its `count` values.
__device__ __forceinline__ float bias_at(const float* bias, int count, int i, float feature) {
  return bias[i] + bias[count + i] * feature;
}

// Pixel i of four. A plane's unit is worth `unit`, and its zero is `middle`.
__device__ __forceinline__ void colours_of(const Quad (&planes)[PLANES], int i, float unit,
                                           float middle, float most, float (&rgb)[3]) {
  const float grey = planes[0][i] * (0.57735027f * unit) + middle;
  const float red = planes[1][i] * (0.70710678f * unit);
  const float magenta = planes[2][i] * (0.40824829f * unit);
  rgb[0] = clamped(grey + magenta + red, 0.0f, most);
  rgb[1] = clamped(grey - 2 * magenta, 0.0f, most);
  rgb[2] = clamped(grey + magenta - red, 0.0f, most);
}

// Writes what the region has of the four pixels from (y, x) on.
__device__ __forceinline__ void write_pixels(const Job& job, int y, int x,
                                             const Quad (&planes)[PLANES]) {
  const Box box = job.box;
  if (y < box.top || y >= box.bottom) return;
  const long long across = job.column_stride, deep = job.plane_stride;
  const long long first = (y - box.top) * job.row_stride + (x - box.left) * across;
  unsigned char* const target = job.target;
  const bool is_grey = job.planes == 1;
  float colours[3];
  if (job.is_signal) {
#pragma unroll
    for (int i = 0; i < CELL; ++i) {
      if (x + i < box.left || x + i >= box.right) continue;
      colours_of(planes, i, job.step, 0.5f, 1, colours);
      if (is_grey) colours[0] = (colours[0] + colours[1] + colours[2]) / 3;
#pragma unroll
      for (int c = 0; c < 3; ++c) {
        if (c == 0 || !is_grey) *(float*)(target + (first + i * across + c * deep)) = colours[c];
      }
    }
    return;
  }
  unsigned bytes[CELL * 3];
#pragma unroll
  for (int i = 0; i < CELL; ++i) {
    colours_of(planes, i, 255 * job.step, 128, 255, colours);
#pragma unroll
    for (int c = 0; c < 3; ++c) bytes[3 * i + c] = colours[c];
  }
  if (!is_grey && across == 3 && deep == 1 && x >= box.left && x + CELL <= box.right &&
      (unsigned long long)(target + first) % 4 == 0) {
#pragma unroll
    for (int word = 0; word < 3; ++word) {
      const unsigned* four = bytes + 4 * word;
      ((unsigned*)(target + first))[word] = four[0] | four[1] << 8 | four[2] << 16 | four[3] << 24;
    }
    return;
  }
#pragma unroll
  for (int i = 0; i < CELL; ++i) {
    if (x + i < box.left || x + i >= box.right) continue;
    unsigned char* pixel = target + (first + i * across);
    const unsigned* rgb = bytes + 3 * i;
    if (is_grey) {
      *pixel = (rgb[0] + rgb[1] + rgb[2] + 1) / 3;
    } else {
      pixel[0] = rgb[0], pixel[deep] = rgb[1], pixel[2 * deep] = rgb[2];
    }
  }
}
