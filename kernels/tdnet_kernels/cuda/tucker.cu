// HOSVD and HOOI (Algorithm 1, lines 1 to 7): the twin of tucker/decomposition.py.

// Eq. (7): out = in x_mode transpose(matrix). One block a tile row; neighbouring threads take
// neighbouring channels, so each load is coalesced or a broadcast. `truncate` zeroes slices past
// the rank.
KERNEL mode_product(const Tile* __restrict__ tiles, const float* __restrict__ in,
                    const float* __restrict__ matrices, float* __restrict__ out, int mode,
                    int truncate) {
  const Tile* tile = tiles + blockIdx.z;
  const int y = blockIdx.x, size = tile->size[mode], stride = mode_stride(mode);
  if (y >= tile->size[0]) return;
  const int kept = truncate ? tile->rank[mode] : size;
  const float* matrix = matrices + matrix_at(mode);
  for (int i = threadIdx.x; i < tile->size[1] * DEPTH; i += THREADS) {
    const int x = i / DEPTH, c = i % DEPTH, slice = mode == 0 ? y : mode == 1 ? x : c;
    const float* fibre = in + cube_at(y, x, c) - slice * stride;
    float sum = 0;
    for (int k = 0; slice < kept && k < size; ++k) {
      sum += fibre[k * stride] * matrix[k * PITCH + slice];
    }
    out[cube_at(y, x, c)] = sum;
  }
}

// A tile whose non-zero channels fit its rank just keeps those: its basis is the permutation that
// puts them first, and `gram` and `eigenvectors` pass it over. One block a tile, a thread a channel.
KERNEL channels_in_use(const Tile* __restrict__ tiles, const float* __restrict__ cube,
                       float* __restrict__ bases, int* __restrict__ settled) {
  __shared__ int used[DEPTH];
  const Tile* tile = tiles + blockIdx.z;
  const int channel = threadIdx.x;
  if (channel < DEPTH) {
    int found = 0;
    for (int y = 0; y < tile->size[0] && !found; ++y) {
      for (int x = 0; x < tile->size[1]; ++x) found |= cube[cube_at(y, x, channel)] != 0;
    }
    used[channel] = found;
  }
  __syncthreads();
  if (channel >= DEPTH) return;
  int count = 0, used_before = 0;
  for (int c = 0; c < DEPTH; ++c) {
    count += used[c];
    if (c < channel) used_before += used[c];
  }
  const bool fits = count <= tile->rank[2];
  if (channel == 0) settled[blockIdx.z] = fits;
  const int place = used[channel] ? used_before : count + channel - used_before;
  for (int column = 0; fits && column < DEPTH; ++column) {
    bases[matrix_at(2) + channel * PITCH + column] = column == place ? 1.0f : 0.0f;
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

// The unfolding times its transpose. Each block makes a 16 x 16 square of the upper triangle.
KERNEL gram(const Tile* __restrict__ tiles, const float* __restrict__ cube,
            float* __restrict__ grams, const int* __restrict__ settled, int mode) {
  __shared__ float staged[2][GRAM_SIDE][GRAM_RUN + 1];
  if (is_settled(settled)) return;
  const Tile* tile = tiles + blockIdx.z;
  const int size = tile->size[mode], width = tile->size[1];
  const int top = blockIdx.y * GRAM_SIDE, left = blockIdx.x * GRAM_SIDE;
  if (top > left || left >= size) return;
  const int columns = tile->size[0] * width * DEPTH / size;
  const int a = threadIdx.x / GRAM_SIDE, b = threadIdx.x % GRAM_SIDE;
  float sum = 0;
  for (int start = 0; start < columns; start += GRAM_RUN) {
    for (int i = threadIdx.x; i < 2 * GRAM_SIDE * GRAM_RUN; i += THREADS) {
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
  float* out = grams + matrix_at(mode);
  out[(top + a) * PITCH + left + b] = sum;
  if (top != left) out[(left + b) * PITCH + top + a] = sum;
}

#define PAIR_LANES 4
#define JACOBI_SWEEPS 30
#define JACOBI_TOLERANCE 2e-6f

// Rotates two columns until they are orthogonal. PAIR_LANES threads share the work, and all
// threads of a warp must come here, `active` or not. Returns whether it rotated.
__device__ __forceinline__ bool rotate_pair(float* p, float* q, int size, bool active) {
  const int lane = threadIdx.x % PAIR_LANES, rows = active ? size : 0;
  float pp = 0, qq = 0, pq = 0;
  for (int i = lane; i < rows; i += PAIR_LANES) {
    pp += p[i] * p[i];
    qq += q[i] * q[i];
    pq += p[i] * q[i];
  }
  pp = group_sum<PAIR_LANES>(pp);
  qq = group_sum<PAIR_LANES>(qq);
  pq = group_sum<PAIR_LANES>(pq);
  if (!(fabsf(pq) > JACOBI_TOLERANCE * sqrtf(pp) * sqrtf(qq))) return false;
  const float zeta = (qq - pp) / (2 * pq);
  const float tangent = copysignf(1.0f, zeta) / (fabsf(zeta) + sqrtf(1 + zeta * zeta));
  const float cosine = 1 / sqrtf(1 + tangent * tangent), sine = cosine * tangent;
  for (int i = lane; i < rows; i += PAIR_LANES) {
    const float first = p[i], second = q[i];
    p[i] = cosine * first - sine * second;
    q[i] = sine * first + cosine * second;
  }
  return true;
}

// Eigenvectors of a Gram matrix by parallel one-sided Jacobi, one block a tile. Once the columns
// are orthogonal each is an eigenvector times its eigenvalue, so one matrix is enough,
// where the usual method keeps two. Writes them in falling order.
KERNEL eigenvectors(const Tile* __restrict__ tiles, const float* __restrict__ grams, float* spill,
                    float* __restrict__ bases, float* __restrict__ energies,
                    const int* __restrict__ settled, int mode) {
  DYNAMIC_SHARED(room);
  __shared__ float lengths[PITCH];
  __shared__ int order[PITCH];
  if (is_settled(settled)) return;
  const int size = tiles[blockIdx.z].size[mode], thread = threadIdx.x;
  float* columns = working_matrix(room, spill, mode, size);
  const float* matrix = grams + matrix_at(mode);
  float trace = 0;
  for (int i = 0; i < size; ++i) trace += matrix[i * PITCH + i];
  const float nudge = TIE_BREAK * (trace / size + 1);
  for (int i = thread; i < size * size; i += THREADS) {
    const int column = i / size, row = i % size;
    const float ramp = row == column ? nudge * (size - row) / size : 0.0f;
    columns[column * COLUMN_PITCH + row] = matrix[column * PITCH + row] + ramp;
  }
  __syncthreads();

  // A round-robin tournament: each round pairs off all columns, and seat `last` stays put.
  const int last = size + size % 2 - 1;
  for (int sweep = 0; sweep < JACOBI_SWEEPS; ++sweep) {
    bool rotated = false;
    for (int round = 0; round < last; ++round) {
      // A whole warp stays in this loop while any of its pairs exists.
      for (int seat = thread; seat / 32 * 32 / PAIR_LANES <= last / 2; seat += THREADS) {
        const int pair = seat / PAIR_LANES, p = (round + pair) % last;
        const int q = pair ? (round + last - pair % last) % last : last;
        const bool active = pair <= last / 2 && q < size;
        rotated |= rotate_pair(columns + p * COLUMN_PITCH, columns + q * COLUMN_PITCH, size, active);
      }
      __syncthreads();
    }
    if (!__syncthreads_or(rotated)) break;
  }

  if (thread < size) {
    const float* column = columns + thread * COLUMN_PITCH;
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
    energies[(blockIdx.z * 3 + mode) * PITCH + place] = lengths[thread];
  }
  __syncthreads();
  for (int i = thread; i < size * size; i += THREADS) {
    const int row = i / size, place = i % size, column = order[place];
    bases[matrix_at(mode) + row * PITCH + place] =
        columns[column * COLUMN_PITCH + row] / lengths[column];
  }
}
