// From the planes (brightness, red against blue, green against magenta), in steps, to bytes.
#pragma once

namespace tdnet::TDNET_SET {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "pixels are packed lowest byte first");

TDNET_INLINE Sums to_level(Floats level) {
  return (Sums)truncated(clamped(level, 0.0f, 255.0f));
}

// Red, green and blue in the three low bytes of each lane. A plane's unit is worth `levels`.
TDNET_INLINE Sums packed_pixels(const float* first, int plane_pitch, float levels) {
  constexpr float kRootThird = 0.57735027f, kRootHalf = 0.70710678f, kRootSixth = 0.40824829f;
  const Floats grey = load(first) * (kRootThird * levels) + 128;  // mid-grey, and a half to round
  const Floats red = load(first + plane_pitch) * (kRootHalf * levels);
  const Floats magenta = load(first + 2 * plane_pitch) * (kRootSixth * levels);
  return to_level(grey + magenta + red) | to_level(grey - 2 * magenta) << 8 |
         to_level(grey + magenta - red) << 16;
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

}  // namespace tdnet::TDNET_SET
