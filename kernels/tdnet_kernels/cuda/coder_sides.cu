// The slopes of the mean planes, which help to predict the detail: the twin of side_inputs.h.

namespace tdnet {

struct SideInputs {
  // Rows must come in order.
  TDNET_INLINE void start_row(const Tables& tables, int y) {
    for (int row = y ? y + 1 : 0; row <= y + 1 && row < height; ++row) make_row(tables, row);
  }

  TDNET_INLINE int at(int y, int x, int input) const {
    const int plane = input % kMeanPlanes, place = input / kMeanPlanes;
    const int neighbour = place < 4 ? place : place + 1;  // not the middle
    const int row = clamped(y + neighbour / 3 - 1, 0, height - 1);
    const int column = clamped(x + neighbour % 3 - 1, 0, width - 1);
    const int64_t own = planes[y & kRowsKept - 1][x][plane];
    return static_cast<int>((planes[row & kRowsKept - 1][column][plane] - own + 1024) >> 11);
  }

  // Along one axis a position lies under two blocks. At a border, the second is the first again,
  // folded back.
  struct Tap {
    int block, index;
  };

  static TDNET_INLINE Tap tap_of(int position, int size, int which) {
    const int shifted = position + kMeanBlock / 2;
    const Tap tap{shifted / kMeanBlock - which, shifted % kMeanBlock + which * kMeanBlock};
    const int inside = clamped(tap.block, 0, size / kMeanBlock - 1);
    return inside == tap.block ? tap : Tap{inside, kMeanTaps - 1 - tap.index};
  }

  TDNET_INLINE void make_row([[maybe_unused]] const Tables& tables, [[maybe_unused]] int y) {
#if MEAN_PLANES
    constexpr int kOctets = kMeanChannels / kOctet;
    for (int i = lane(); i < width * kMeanPlanes; i += kWarp) {
      const int x = i / kMeanPlanes, plane = i % kMeanPlanes;
      int64_t sum = 0;
#pragma unroll 1
      for (int corner = 0; corner < 4; ++corner) {
        const Tap down = tap_of(y, height, corner / 2), across = tap_of(x, width, corner % 2);
        const auto* block = blocks + (down.block * (width / kMeanBlock) + across.block) * kOctets;
#pragma unroll
        for (int octet = 0; octet < kOctets; ++octet) {
          const auto means = block[octet];
          const auto taps = tables.mean_synthesis[down.index][across.index][plane][octet];
#pragma unroll
          for (int c = 0; c < kOctet; c += 2) {  // two products of 2^29 fit in 32 bits
            sum += means.at[c] * taps.at[c] + means.at[c + 1] * taps.at[c + 1];
          }
        }
      }
      planes[y & kRowsKept - 1][x][plane] = sum;
    }
#endif
  }

  const Vector<short, kOctet>* blocks;
  int height, width;
  int64_t (*planes)[kMaxTileSide][kMeanPlanes];  // the last rows
};

}  // namespace tdnet
