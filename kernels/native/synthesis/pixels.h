// From the planes (brightness, red against blue, green against magenta), in steps, to RGB.
#pragma once

namespace tdnet::TDNET_SET {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "pixels are packed lowest byte first");

TDNET_INLINE Sums to_level(Floats level) { return (Sums)truncated(clamped(level, 0.0f, 255.0f)); }

struct Colours {
  Floats red, green, blue;
};

// A plane's unit is worth `unit`, and its zero is `middle`.
TDNET_INLINE Colours colours_of(const float* first, int plane_pitch, float unit, float middle) {
  constexpr float kRootThird = 0.57735027f, kRootHalf = 0.70710678f, kRootSixth = 0.40824829f;
  const Floats grey = load(first) * (kRootThird * unit) + middle;
  const Floats red = load(first + plane_pitch) * (kRootHalf * unit);
  const Floats magenta = load(first + 2 * plane_pitch) * (kRootSixth * unit);
  return {grey + magenta + red, grey - 2 * magenta, grey + magenta - red};
}

// Red, green and blue in the three low bytes of each lane. A plane's unit is worth `levels`.
TDNET_INLINE Sums packed_pixels(const float* first, int plane_pitch, float levels) {
  const Colours colours = colours_of(first, plane_pitch, levels, 128);  // with a half, to round
  return to_level(colours.red) | to_level(colours.green) << 8 | to_level(colours.blue) << 16;
}

// Lane i of the result is sample First + i of a vector's pixels, as a row holds them.
template <int First>
TDNET_INLINE Floats interleaved(const Colours& colours) {
  struct RedAndGreen {
    static constexpr int source(int i) { return (First + i) / 3 + ((First + i) % 3 == 1) * kWords; }
  };
  struct WithBlue {
    static constexpr int source(int i) {
      return (First + i) % 3 == 2 ? kWords + (First + i) / 3 : i;
    }
  };
  return shuffled<WithBlue>(shuffled<RedAndGreen>(colours.red, colours.green), colours.blue);
}

// Writes the signal of a vector of pixels, each as its red, green and blue.
TDNET_INLINE void store_signal(float* out, const float* first, int plane_pitch, float step) {
  const Colours colours = colours_of(first, plane_pitch, step, 0.5f);
  store(out, clamped(interleaved<0>(colours), 0.0f, 1.0f));
  store(out + kWords, clamped(interleaved<kWords>(colours), 0.0f, 1.0f));
  store(out + 2 * kWords, clamped(interleaved<2 * kWords>(colours), 0.0f, 1.0f));
}

// The canvas is not in any cache, and a row is too short for the processor to see that coming.
TDNET_INLINE void fetch_for_writing(const Box& box, const Canvas& canvas) {
  for (int y = box.top; y < box.bottom; ++y) {
    for (int x = box.left; x < box.right; x += 64 / 3) __builtin_prefetch(canvas.at(y, x), 1, 2);
  }
}

// Writes what lies in `wanted` of a chunk of positions. Both boxes are in pixels.
inline void write_chunk(Bundles cells, float levels, const Box& chunk, const Box& wanted,
                        const Canvas& canvas) {
  const int top = chunk.top, left = chunk.left;
  using Pairs = Vector<uint64_t>;
  constexpr int kWidth = kChunk * kStride;
  alignas(64) uint64_t pairs[2][2][kChunk][kCell][2];  // each has two pixels in its low six bytes
  for (int cell = 0; cell < 4; ++cell) {
    uint64_t* out = &pairs[0][0][0][0][0] + cell * kChunkFloats / 2;
    for (int i = 0; i < kChunkFloats; i += kWords) {
      const Pairs two = (Pairs)packed_pixels(cells[cell * kMeanPlanes] + i, cells.pitch, levels);
      store(out + i / 2, (two & 0xFFFFFF) | two >> 32 << 24);
    }
  }
  const Box box = wanted.overlap(chunk);
  for (int y = box.top - top; y < box.bottom - top; ++y) {
    // Each pair spills two bytes, so a row goes straight to the canvas only if more will follow.
    uint8_t spare[3 * kWidth + 2];
    const bool direct = box.left == left && chunk.right < wanted.right;
    uint8_t* out = direct ? canvas.at(top + y, left) : spare;
    for (int n = 0; n < kChunk; ++n) {
      for (int x = 0; x < 4; ++x, out += 6)
        std::memcpy(out, &pairs[y / kCell][x / 2][n][y % kCell][x % 2], 8);
    }
    if (!direct)
      std::memcpy(canvas.at(top + y, box.left), spare + 3 * (box.left - left), 3 * box.width());
  }
}

// This is `write_chunk` for a canvas with a signal.
inline void write_signal_chunk(Bundles cells, float step, const Box& chunk, const Box& wanted,
                               const Canvas& canvas) {
  alignas(64) float samples[2][2][kChunk][kCell][3 * kCell];
  for (int cell = 0; cell < 4; ++cell) {
    float* out = &samples[0][0][0][0][0] + 3 * cell * kChunkFloats;
    for (int i = 0; i < kChunkFloats; i += kWords)
      store_signal(out + 3 * i, cells[cell * kMeanPlanes] + i, cells.pitch, step);
  }
  const Box box = wanted.overlap(chunk);
  for (int y = box.top - chunk.top; y < box.bottom - chunk.top; ++y) {
    float spare[3 * kChunk * kStride];
    float* const row = canvas.signal + canvas.index(chunk.top + y, box.left);
    const bool direct = box.width() == chunk.width();
    float* out = direct ? row : spare;
    for (int n = 0; n < 2 * kChunk; ++n, out += 3 * kCell)
      std::memcpy(out, samples[y / kCell][n % 2][n / 2][y % kCell], 3 * kCell * sizeof(float));
    if (!direct) std::copy_n(spare + 3 * (box.left - chunk.left), 3 * box.width(), row);
  }
}

}  // namespace tdnet::TDNET_SET
