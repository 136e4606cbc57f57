// Symbols are mostly zero, so they come down the bus as one bit each and the non-zero values in order.
// A thread takes the 32 values of one mask word, and a block a run of THREADS words.

__device__ __forceinline__ int word_index() { return blockIdx.x * THREADS + threadIdx.x; }

// Where this thread's first value lies among the packed ones. `room` has 2 * THREADS ints.
__device__ __forceinline__ int packed_start(unsigned mask, const int* counts, int* room) {
  const int thread = threadIdx.x;
  int earlier_runs = 0;
  for (int run = thread; run < (int)blockIdx.x; run += THREADS) earlier_runs += counts[run];
  room[thread] = earlier_runs;
  room[THREADS + thread] = __popc(mask);
  __syncthreads();
  int start = 0;
  for (int i = 0; i < THREADS + thread; ++i) start += room[i];
  return start;
}

// Writes the masks, and how many values of each run are not zero.
KERNEL mark_nonzero(const short* __restrict__ values, unsigned* __restrict__ masks,
                    int* __restrict__ counts) {
  __shared__ int found[THREADS];
  unsigned mask = 0;
  for (int bit = 0; bit < 32; ++bit) mask |= (values[word_index() * 32 + bit] ? 1u : 0u) << bit;
  masks[word_index()] = mask;
  found[threadIdx.x] = __popc(mask);
  __syncthreads();
  if (threadIdx.x > 0) return;
  int count = 0;
  for (int i = 0; i < THREADS; ++i) count += found[i];
  counts[blockIdx.x] = count;
}

KERNEL pack_nonzero(const short* __restrict__ values, const unsigned* __restrict__ masks,
                    const int* __restrict__ counts, short* __restrict__ packed) {
  __shared__ int room[2 * THREADS];
  const unsigned mask = masks[word_index()];
  int next = packed_start(mask, counts, room);
  for (int bit = 0; bit < 32; ++bit) {
    if (mask >> bit & 1) packed[next++] = values[word_index() * 32 + bit];
  }
}

// From parsed.cu's layout to common.cu's. A block takes a row of a tile, and a share of its factors.
KERNEL unpack_tiles(const Tile* __restrict__ tiles, const int* __restrict__ places,
                    const ParsedTile* __restrict__ parsed, const short* __restrict__ means,
                    const int* __restrict__ starts, const unsigned* __restrict__ entries,
                    const short* __restrict__ factors, const int* __restrict__ ranges,
                    short* __restrict__ symbols, short* __restrict__ dense_factors,
                    int* __restrict__ dense_ranges, int planes) {
  const Tile* tile = tiles + blockIdx.z;
  const int place = places[blockIdx.z], y = blockIdx.x, width = tile->size[1];
  const ParsedTile* from = parsed + place;
  if (from->chunks) {
    const short* factor = factors + from->first_factor;
    for (int mode = 0; mode < 3; ++mode) {
      const int size = tile->size[mode];
      for (int i = y * THREADS + threadIdx.x; i < size * size; i += TILE * THREADS) {
        dense_factors[matrix_at(mode) + i / size * PITCH + i % size] = factor[i];
      }
      factor += size * size;
    }
    if (y == 0 && threadIdx.x < 2 * MAX_CHUNKS) {
      dense_ranges[blockIdx.z * 2 * MAX_CHUNKS + threadIdx.x] =
          ranges[place * 2 * MAX_CHUNKS + threadIdx.x];
    }
  }
  if (y >= tile->size[0]) return;
  for (int i = threadIdx.x; i < width * CHANNELS; i += THREADS) {
    const int x = i / CHANNELS, c = i % CHANNELS;
    const int mean = ((y / 4 * (width / 4) + x / 4) * 16 + y % 4 * 4 + x % 4) * planes + c;
    symbols[symbol_at(tile, y, x, c)] = c < planes ? means[from->first_mean + mean] : (short)0;
  }
  __syncthreads();
  for (int x = threadIdx.x / 32; x < width; x += THREADS / 32) {  // a warp a position
    const int* start = starts + from->first_start + y * width + x;
    for (int i = start[0] + threadIdx.x % 32; i < start[1]; i += 32) {
      const int channel = planes + entry_channel(entries[i]);
      symbols[symbol_at(tile, y, x, channel)] = (short)entry_symbol(entries[i]);
    }
  }
}
