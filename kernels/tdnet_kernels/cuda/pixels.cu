// Copies a rectangle of bytes, one block a row. CUDA's own 2D copy may refuse a pitch that it did
// not choose, and a picture's rows have no padding.
KERNEL copy_rows(const unsigned char* __restrict__ source, int source_pitch,
                 unsigned char* __restrict__ target, int target_pitch, int length) {
  const long long row = blockIdx.x;
  for (int i = threadIdx.x; i < length; i += THREADS) {
    target[row * target_pitch + i] = source[row * source_pitch + i];
  }
}
