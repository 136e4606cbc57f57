// Symbols are mostly zero, so they cross the bus as one bit each and the non-zero values in order.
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

KERNEL unpack_nonzero(short* __restrict__ values, const unsigned* __restrict__ masks,
                      const int* __restrict__ counts, const short* __restrict__ packed) {
  __shared__ int room[2 * THREADS];
  const unsigned mask = masks[word_index()];
  int next = packed_start(mask, counts, room);
  for (int bit = 0; bit < 32; ++bit) {
    values[word_index() * 32 + bit] = mask >> bit & 1 ? packed[next++] : (short)0;
  }
}
