// A low estimate of a picture's bytes as lossless WebP, in a small share of WebP's time.
//
// Any part of a picture costs at least what it would alone: what it copies from elsewhere has to be
// paid for there. The estimate therefore takes the busiest bands of rows first, and stops as soon as
// it has found enough.
#pragma once

#include <memory>

#include "block_bits.h"
#include "copies.h"

namespace tdnet::exact {

class LosslessEstimate {
 public:
  // Pixels whose alpha is 0 count for nothing. `alpha` may be null.
  LosslessEstimate(const Picture& picture, const Picture* alpha, bool expects_copies)
      : picture_(picture),
        alpha_(alpha),
        expects_copies_(expects_copies),
        colours_(picture.width) {}

  double bytes(double enough) {
    std::array<bool, 256> greys = {};
    const size_t others = count_colours(greys);
    const size_t levels = std::count(greys.begin(), greys.end(), true);
    if (levels + others > kPalette) return bits<3, Colour>(8 * enough) / 8;
    // With a palette, WebP codes indices, which may have any order of their own.
    if (others || levels <= kPackedPalette) return 0;
    for (int grey = 0, index = 0; grey < 256; index += greys[grey++]) index_of_[grey] = index;
    return bits<1, uint8_t>(8 * enough) / 8;
  }

 private:
  static constexpr size_t kPalette = 256, kPackedPalette = 16;
  static constexpr double kCopiesForEachFound = 6;
  static constexpr double kGreyNoise = 1, kColourNoise = 1.6;  // bits a pixel, where it is not flat
  static constexpr int kSampleSpacing = 3;  // pixels

  // Marks the greys, and counts other colours until they are too many for a palette.
  size_t count_colours(std::array<bool, 256>& greys) {
    ColourSet others(kPalette + 1);
    for (int y = 0; y < picture_.height; ++y) {
      if (picture_.planes == 1 && !alpha_) {
        const Picture picture = picture_;  // a copy, which the marks cannot be taken to change
        for (int x = 0; x < picture.width; ++x) greys[*picture.at(y, x)] = true;
        continue;
      }
      picture_.read_colours(y, colours_.data());
      for (int x = 0; x < picture_.width; ++x) {
        const Colour colour = colours_[x];
        if (alpha_ && !*alpha_->at(y, x)) continue;
        if (colour >> 8 == (colour & 0xFFFF)) {
          greys[colour & 255] = true;
        } else if (x == 0 || alpha_ || colour != colours_[x - 1]) {
          others.add(colour);
          if (others.size() > kPalette) return others.size();
        }
      }
    }
    return others.size();
  }

  // The first row of each band. A band is judged by the bits of some steps down from its middle row.
  std::vector<int> busiest_first() const {
    std::vector<std::pair<int64_t, int>> bands;
    for (int top = 0; top < picture_.height; top += kBlock) {
      const int height = std::min(kBlock, picture_.height - top);
      const int y = top + height / 2, above = std::max(y - 1, 0);
      int64_t bits = 0;
      for (int x = 0; x < picture_.width; x += kSampleSpacing) {
        if (alpha_ && !*alpha_->at(y, x)) continue;
        bits += bit_length(std::abs(*picture_.at(y, x) - *picture_.at(above, x)));
      }
      bands.emplace_back(-bits, top);
    }
    std::sort(bands.begin(), bands.end());
    std::vector<int> tops;
    for (const auto& [_, top] : bands) tops.push_back(top);
    return tops;
  }

  template <int kPlanes, class Step>
  double bits(double enough) {
    const ptrdiff_t width = picture_.width, pitch = width + kBlock + 2;
    const ptrdiff_t plane_pitch = (kBlock + 1) * pitch;
    std::vector<uint8_t> band(kPlanes * plane_pitch);
    std::vector<float> own(kBlock * width);
    BlockBits<kPlanes> blocks;
    // WebP copies what prediction leaves, so a copy need not be as bright as its source. Pixels are
    // therefore compared by their steps from the left. Greys are so few that WebP gains by copies
    // too short to show in the steps, so those are sought in the greys themselves.
    const size_t area = picture_.height * width;  // left unwritten, as most need only a part
    const std::unique_ptr<Step[]> history(new Step[kPlanes == 1 ? 2 * area : area]);
    Step *steps = history.get(), *values = kPlanes == 1 ? steps + area : steps;
    Copies<Step, LongWords> long_copies(steps, picture_.height, width);
    Copies<Step, ShortWords> short_copies(values, picture_.height, width);
    double total = 0, saved = 0, noise = 0;
    for (const int top : busiest_first()) {
      if (less_copies(total, saved, noise) >= enough) break;
      const int height = std::min(kBlock, picture_.height - top);
      uint8_t* first = &band[pitch + 1];
      // The history has the bands in the order of their turns. The row above only predicts.
      read_row<kPlanes>(std::max(top - 1, 0), first - pitch, plane_pitch, steps);
      for (int y = 0; y < height; ++y, steps += width, values += width) {
        read_row<kPlanes>(top + y, first + y * pitch, plane_pitch, steps);
        if (kPlanes == 1) std::copy_n(first + y * pitch, width, values);
      }
      std::fill(own.begin(), own.end(), 0.0f);
      for (int left = 0; left < width; left += kBlock) {
        const int across = std::min<int>(kBlock, width - left);
        if (!is_visible(top, left, height, across)) continue;
        const Block block{first + left, pitch, plane_pitch, height, across};
        const float bits = blocks.estimate(block, &own[left], width);
        total += bits;
        if (bits > 0) noise += (kPlanes == 1 ? kGreyNoise : kColourNoise) * height * across;
      }
      const size_t count = height * width;
      saved += std::max(long_copies.saving_in_next(count, own.data()),
                        short_copies.saving_in_next(count, own.data()));
    }
    return less_copies(total, saved, noise);
  }

  // Where some copies are found, there may be others that are too short to find. A camera's noise
  // takes at least `noise` bits. What takes less and is no drawing may follow a formula, such as a
  // gradient's, for which WebP needs next to nothing.
  double less_copies(double total, double saved, double noise) const {
    const double left = std::max(total - kCopiesForEachFound * saved, (total - saved) / 3);
    return expects_copies_ || total - saved >= noise ? left : 0;
  }

  // As WebP does, it takes green from the other two, or turns greys into indices.
  template <int kPlanes, class Step>
  void read_row(int y, uint8_t* __restrict planes, ptrdiff_t plane_pitch, Step* __restrict steps) {
    const int width = picture_.width;
    if constexpr (kPlanes == 1) {
      picture_.read_plane(y, 0, planes);
      for (int x = 0; x < width; ++x) planes[x] = index_of_[planes[x]];
    } else {
      const Colour* colours = colours_.data();
      picture_.read_colours(y, colours_.data());
      for (int x = 0; x < width; ++x) planes[x] = green_of(colours[x]);
      for (int plane = 1; plane < 3; ++plane) {
        uint8_t* __restrict into = planes + plane * plane_pitch;
        const int shift = 16 * (plane - 1);
        for (int x = 0; x < width; ++x) into[x] = (colours[x] >> shift) - (colours[x] >> 8) + 128;
      }
    }
    for (int plane = 0; plane < kPlanes; ++plane) {
      uint8_t* row = planes + plane * plane_pitch;
      row[-1] = row[0];
      std::fill_n(row + width, kBlock + 1, row[width - 1]);
    }
    for (int x = 0; x < width; ++x) {
      Step step = 0;
      for (int plane = 0; plane < kPlanes; ++plane) {
        const uint8_t* value = planes + plane * plane_pitch + x;
        step |= static_cast<uint8_t>(value[0] - value[-1]) << 8 * plane;
      }
      steps[x] = step;
    }
  }

  bool is_visible(int top, int left, int height, int width) const {
    for (int y = top; alpha_ && y < top + height; ++y) {
      for (int x = left; x < left + width; ++x) {
        if (!*alpha_->at(y, x)) return false;
      }
    }
    return true;
  }

  const Picture picture_;
  const Picture* const alpha_;
  const bool expects_copies_;
  std::vector<Colour> colours_;  // of one row
  uint8_t index_of_[256];
};

}  // namespace tdnet::exact
