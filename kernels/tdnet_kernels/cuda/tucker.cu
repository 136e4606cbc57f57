// HOSVD and HOOI (Algorithm 1, lines 1 to 7): the twin of tucker/decomposition.py.

// Eq. (7): out = in x_mode transpose(matrix). The blocks along y share a tile row; neighbouring
// threads take neighbouring channels, so each load is coalesced or a broadcast. `truncate` zeroes
// slices past the rank.
KERNEL mode_product(const Tile* __restrict__ tiles, const float* __restrict__ in,
                    const float* __restrict__ matrices, float* __restrict__ out, int mode,
                    int truncate) {
  const Tile* tile = tiles + blockIdx.z;
  const int y = blockIdx.x, size = tile->size[mode], stride = mode_stride(mode);
  if (y >= tile->size[0]) return;
  const int kept = truncate ? tile->rank[mode] : size;
  const float* matrix = matrices + matrix_at(mode);
  const int first = blockIdx.y * THREADS + threadIdx.x;
  for (int i = first; i < tile->size[1] * DEPTH; i += gridDim.y * THREADS) {
    const int x = i / DEPTH, c = i % DEPTH, slice = mode == 0 ? y : mode == 1 ? x : c;
    const float* fibre = in + cube_at(y, x, c) - slice * stride;
    const int terms = slice < kept ? size : 0;
    float sum = 0;
#pragma unroll 8
    for (int k = 0; k < terms; ++k) sum += fibre[k * stride] * matrix[k * PITCH + slice];
    out[cube_at(y, x, c)] = sum;
  }
}

// Notes in the first column of `marks` which channels a tile row has. One block a row.
KERNEL channels_of_rows(const Tile* __restrict__ tiles, const float* __restrict__ cube,
                        float* __restrict__ marks) {
  const Tile* tile = tiles + blockIdx.z;
  const int y = blockIdx.x, channel = threadIdx.x;
  if (y >= tile->size[0] || channel >= DEPTH) return;
  int found = 0;
#pragma unroll 8
  for (int x = 0; x < tile->size[1]; ++x) found |= cube[cube_at(y, x, channel)] != 0;
  marks[cube_at(y, 0, channel)] = found;
}

// A tile whose non-zero channels fit its rank just keeps those: its basis is the permutation that
// puts them first, and `gram` and `eigenvectors` pass it over. One block a tile, a thread a
// channel.
KERNEL channels_in_use(const Tile* __restrict__ tiles, const float* __restrict__ marks,
                       float* __restrict__ bases, int* __restrict__ settled) {
  __shared__ int used[DEPTH];
  const Tile* tile = tiles + blockIdx.z;
  const int channel = threadIdx.x;
  if (channel < DEPTH) {
    int found = 0;
#pragma unroll 8
    for (int y = 0; y < tile->size[0]; ++y) found |= marks[cube_at(y, 0, channel)] != 0;
    used[channel] = found;
  }
  __syncthreads();
  if (channel >= DEPTH) return;
  int count = 0;
  for (int c = 0; c < DEPTH; ++c) count += used[c];
  const bool fits = count <= tile->rank[2];
  if (channel == 0) settled[blockIdx.z] = fits;
  for (int row = 0, used_before = 0; fits && row < DEPTH; used_before += used[row++]) {
    const int place = used[row] ? used_before : count + row - used_before;
    bases[matrix_at(2) + row * PITCH + channel] = channel == place ? 1.0f : 0.0f;
  }
}

// `settled` is null where no tile can be.
__device__ __forceinline__ bool is_settled(const int* settled) {
  return settled && settled[blockIdx.z];
}

#define GRAM_SIDE 16
#define GRAM_RUN 32

// Where entry (slice, column) of the mode's unfolding lies in a cube.
__device__ __forceinline__ int unfolded_at(int mode, int width, int slice, int column) {
  if (mode == 2) return cube_at(column / width, column % width, slice);
  const int other = column / DEPTH, c = column % DEPTH;
  return mode == 0 ? cube_at(slice, other, c) : cube_at(other, slice, c);
}

// A Gram matrix is left in parts, each the sum over some of the unfolding's columns.
__device__ __forceinline__ int gram_part_at(int part, int parts) {
  return (blockIdx.z * parts + part) * PITCH * PITCH;
}

// The unfolding times its transpose. Each block makes a 16 x 16 square of the upper triangle, for
// the part blockIdx.y.
KERNEL gram(const Tile* __restrict__ tiles, const float* __restrict__ cube,
            float* __restrict__ grams, const int* __restrict__ settled, int mode) {
  __shared__ float staged[2][GRAM_SIDE][GRAM_RUN + 1];
  if (is_settled(settled)) return;
  const Tile* tile = tiles + blockIdx.z;
  const int size = tile->size[mode], width = tile->size[1];
  const int squares = (size + GRAM_SIDE - 1) / GRAM_SIDE;
  const int top = blockIdx.x / squares * GRAM_SIDE, left = blockIdx.x % squares * GRAM_SIDE;
  if (top > left) return;
  const int columns = tile->size[0] * width * DEPTH / size;
  const int a = threadIdx.x / GRAM_SIDE, b = threadIdx.x % GRAM_SIDE;
  float sum = 0;
  for (int start = blockIdx.y * GRAM_RUN; start < columns; start += gridDim.y * GRAM_RUN) {
#pragma unroll
    for (int n = 0; n < 2 * GRAM_SIDE * GRAM_RUN / THREADS; ++n) {
      const int i = n * THREADS + threadIdx.x;
      const int side = i / (GRAM_SIDE * GRAM_RUN);
      // Threads run along whichever index is contiguous in memory.
      const int row = mode == 2 ? i % GRAM_SIDE : i / GRAM_RUN % GRAM_SIDE;
      const int k = mode == 2 ? i / GRAM_SIDE % GRAM_RUN : i % GRAM_RUN;
      const int slice = (side == 0 ? top : left) + row;
      const bool inside = slice < size && start + k < columns;
      staged[side][row][k] = inside ? cube[unfolded_at(mode, width, slice, start + k)] : 0.0f;
    }
    __syncthreads();
    float run = 0;  // short runs keep the rounding error of a long sum down
    for (int k = 0; k < GRAM_RUN; ++k) run += staged[0][a][k] * staged[1][b][k];
    sum += run;
    __syncthreads();
  }
  if (top + a >= size || left + b >= size) return;
  float* out = grams + gram_part_at(blockIdx.y, gridDim.y);
  out[(top + a) * PITCH + left + b] = sum;
  if (top != left) out[(left + b) * PITCH + top + a] = sum;
}

#define PAIR_LANES 8
#define JACOBI_SWEEPS 30
#define JACOBI_TOLERANCE 2e-6f
#define WIDE_THREADS (((PITCH + 1) / 2 * PAIR_LANES + 31) / 32 * 32)  // all pairs at once

// Rotates two columns until they are orthogonal. PAIR_LANES threads share the work, and all
// threads of a warp must come here, with no rows if they have no pair. Returns whether it rotated.
template <int HELD>
__device__ __forceinline__ bool rotate_pair(float* p, float* q, int rows) {
  constexpr int RUNS = (HELD + PAIR_LANES - 1) / PAIR_LANES;
  const int lane = threadIdx.x % PAIR_LANES;
  float firsts[RUNS], seconds[RUNS], pp = 0, qq = 0, pq = 0;
#pragma unroll
  for (int n = 0; n < RUNS; ++n) {
    const int i = n * PAIR_LANES + lane;
    firsts[n] = i < rows ? p[i] : 0.0f;
    seconds[n] = i < rows ? q[i] : 0.0f;
    pp += firsts[n] * firsts[n];
    qq += seconds[n] * seconds[n];
    pq += firsts[n] * seconds[n];
  }
  pp = group_sum<PAIR_LANES>(pp);
  qq = group_sum<PAIR_LANES>(qq);
  pq = group_sum<PAIR_LANES>(pq);
  // A rough angle is mended by the next sweep, but a rough cosine would change the lengths.
  if (!(fabsf(pq) * rsqrtf(pp) * rsqrtf(qq) > JACOBI_TOLERANCE)) return false;
  const float zeta = __fdividef(qq - pp, 2 * pq);
  const float tangent = __fdividef(copysignf(1.0f, zeta), fabsf(zeta) + sqrtf(1 + zeta * zeta));
  const float cosine = 1 / sqrtf(1 + tangent * tangent), sine = cosine * tangent;
#pragma unroll
  for (int n = 0; n < RUNS; ++n) {
    const int i = n * PAIR_LANES + lane;
    if (i >= rows) break;
    p[i] = cosine * firsts[n] - sine * seconds[n];
    q[i] = sine * firsts[n] + cosine * seconds[n];
  }
  return true;
}

// Adds up the parts of the tile's Gram matrix, with the ramp that breaks ties.
__device__ __forceinline__ void load_gram(const float* grams, int parts, int size, float* matrix,
                                          int pitch) {
  for (int i = threadIdx.x; i < size * size; i += blockDim.x) {
    float sum = 0;
    for (int n = 0; n < parts; ++n)
      sum += grams[gram_part_at(n, parts) + i / size * PITCH + i % size];
    matrix[i / size * pitch + i % size] = sum;
  }
  __syncthreads();
  float trace = 0;
  for (int i = 0; i < size; ++i) trace += matrix[i * pitch + i];
  __syncthreads();
  const int row = threadIdx.x;
  if (row < size) matrix[row * pitch + row] += TIE_BREAK * (trace / size + 1) * (size - row) / size;
  __syncthreads();
}

// Parallel one-sided Jacobi on a Gram matrix, times any orthogonal one. Once the columns are
// orthogonal each is an eigenvector times its eigenvalue, so one matrix is enough, where the usual
// method keeps two. Writes them in falling order. The block has PAIR_LANES threads for every pair.
template <int MOST, int STRIDE>
__device__ __forceinline__ void find_eigenvectors(float* columns, int size, float* lengths,
                                                  int* order, float* basis, float* energies) {
  // A round-robin tournament: each round pairs off all columns, and seat `last` stays put.
  const int thread = threadIdx.x, pair = thread / PAIR_LANES, last = size + size % 2 - 1;
  const bool warp_has_pairs = thread / 32 * 32 / PAIR_LANES <= last / 2;
  for (int sweep = 0; sweep < JACOBI_SWEEPS; ++sweep) {
    bool rotated = false;
    for (int round = 0; round < last; ++round) {
      if (warp_has_pairs) {
        const int p = round + pair < last ? round + pair : round + pair - last;
        const int q = !pair ? last : round < pair ? round - pair + last : round - pair;
        const bool active = pair <= last / 2 && q < size;
        rotated |= rotate_pair<MOST>(columns + (active ? p : 0) * STRIDE,
                                     columns + (active ? q : 0) * STRIDE, active ? size : 0);
      }
      __syncthreads();
    }
    if (!__syncthreads_or(rotated)) break;
  }

  if (thread < size) {
    const float* column = columns + thread * STRIDE;
    float squares = 0;
    for (int i = 0; i < size; ++i) squares += column[i] * column[i];
    lengths[thread] = fmaxf(sqrtf(squares), 1e-18f);  // also turns a NaN into a number
  }
  __syncthreads();
  if (thread < size) {
    int place = 0;
    for (int i = 0; i < size; ++i) {
      if (lengths[i] > lengths[thread] || (lengths[i] == lengths[thread] && i < thread)) ++place;
    }
    order[place] = thread;
    energies[place] = lengths[thread];
  }
  __syncthreads();
  for (int i = thread; i < size * size; i += blockDim.x) {
    const int row = i / size, place = i % size, column = order[place];
    basis[row * PITCH + place] = columns[column * STRIDE + row] / lengths[column];
  }
}

// For a mode of at most TILE rows, one block a tile. With `refine`, it starts from the mode's last
// basis, which is nearly right, and so needs fewer sweeps.
KERNEL eigenvectors(const Tile* __restrict__ tiles, const float* __restrict__ grams, int parts,
                    float* bases, float* __restrict__ energies, const int* __restrict__ settled,
                    int mode, int refine) {
  static_assert(TILE % 16 == PAIR_LANES, "a warp's four pairs then fall in different banks");
  __shared__ float matrix[TILE * TILE], columns[TILE * TILE], lengths[TILE];
  __shared__ int order[TILE];
  if (is_settled(settled)) return;
  const int size = tiles[blockIdx.z].size[mode];
  float* basis = bases + matrix_at(mode);
  load_gram(grams, parts, size, refine ? matrix : columns, TILE);
  for (int i = threadIdx.x; refine && i < size * size; i += THREADS) {
    const int column = i / size, row = i % size;
    float sum = 0;
    for (int k = 0; k < size; ++k) sum += matrix[k * TILE + row] * basis[k * PITCH + column];
    columns[column * TILE + row] = sum;
  }
  __syncthreads();
  find_eigenvectors<TILE, TILE>(columns, size, lengths, order, basis,
                                energies + (blockIdx.z * 3 + mode) * PITCH);
}

// For more than TILE channels, one block a tile.
KERNEL_OF(WIDE_THREADS, 1)
wide_eigenvectors(const Tile*, const float* __restrict__ grams, int parts, float* spill,
                  float* __restrict__ bases, float* __restrict__ energies,
                  const int* __restrict__ settled) {
  DYNAMIC_SHARED(room);
  __shared__ float lengths[PITCH];
  __shared__ int order[PITCH];
  if (is_settled(settled)) return;
  float* columns = working_matrix(room, spill, 2, DEPTH);
  load_gram(grams, parts, DEPTH, columns, COLUMN_PITCH);
  find_eigenvectors<PITCH, COLUMN_PITCH>(columns, DEPTH, lengths, order, bases + matrix_at(2),
                                         energies + (blockIdx.z * 3 + 2) * PITCH);
}
