// The bits that lossless WebP can save by copying earlier pixels.
#pragma once

#include <cstring>
#include <numeric>
#include <utility>

#include "picture.h"

namespace tdnet::exact {

constexpr int kPlaceBits = 24;  // so a picture may have 16 megapixels, which is two pieces' worth

// Short words find small copies. They recur by chance where the picture is smooth, so the last one
// seldom leads to a long copy there, and that takes long words.
//
// Words are looked at only at some offsets in each period. Two of those lie any distance apart.
template <class Value>
struct ShortWords {
  static constexpr size_t kLength = sizeof(Value) == 1 ? 4 : 3;  // pixels
  static constexpr size_t kPeriod = 13, kOffsets[] = {0, 1, 3, 9};
};

template <class Value>
struct LongWords {
  static constexpr size_t kLength = sizeof(Value) == 1 ? 16 : 8;
  static constexpr size_t kPeriod = 91, kOffsets[] = {0, 1, 3, 9, 27, 49, 56, 61, 77, 81};
};

// `values` has one for each pixel, row by row. The caller writes them before it asks about them.
template <class Value, template <class> class Words>
class Copies {
 public:
  Copies(const Value* values, size_t height, size_t width)
      : values_(values),
        width_(width),
        shift_(64 - std::max(bit_length(height * width / kPeriod * kLooks / 2), 8)),
        places_(size_t{1} << (64 - shift_)) {}

  // The bits that copies save among the next `count` pixels, which would take `bits` each.
  double saving_in_next(size_t count, const float* bits) {
    first_ = uncopied_ = end_;
    end_ += count;
    bits_ = bits;
    saved_ = 0;
    for (size_t start = period_from(first_); start + kPeriod + kWord <= end_; start += kPeriod) {
      // All are looked up before any is tried, so that the reads from memory overlap.
      size_t distances[kLooks];
      const auto& offsets = Words<Value>::kOffsets;
      for (size_t n = 0; n < kLooks; ++n) distances[n] = remember(start + offsets[n]);
      for (const size_t near : {last_distance_, width_, size_t{1}}) try_copy(start, near);
      for (size_t n = 0; n < kLooks; ++n) try_copy(start + offsets[n], distances[n]);
    }
    return saved_;
  }

 private:
  static constexpr size_t kWord = Words<Value>::kLength, kBytes = kWord * sizeof(Value);
  static constexpr size_t kPeriod = Words<Value>::kPeriod;
  static constexpr size_t kLooks = std::size(Words<Value>::kOffsets);
  // A match is no chance if it has this many pixels, or bits.
  static constexpr size_t kLongCopy = 24, kLeastCopyBits = 16;

  static size_t period_from(size_t place) { return (place + kPeriod - 1) / kPeriod * kPeriod; }

  // Returns how far back the word was seen last, or 0 if it was not.
  size_t remember(size_t place) {
    constexpr size_t kChunk = std::min<size_t>(kBytes, 8);
    uint64_t hash = 0;
    for (size_t at = 0; at < kBytes; at += kChunk) {
      uint64_t chunk = 0;
      const auto* bytes = reinterpret_cast<const uint8_t*>(values_ + place);
      std::memcpy(&chunk, bytes + std::min(at, kBytes - kChunk), kChunk);
      hash = ((hash ^ hash >> 32) + chunk) * kWideMixer;
    }
    const uint32_t mark = static_cast<uint32_t>(hash >> 32) << kPlaceBits;
    const uint32_t old = std::exchange(places_[hash >> shift_], mark | place) ^ mark;
    return old >> kPlaceBits ? 0 : place - old;
  }

  void try_copy(size_t place, size_t distance) {
    if (distance - 1 < place && !std::memcmp(values_ + place, values_ + place - distance, kBytes) &&
        place >= uncopied_) {
      copy(place, distance);
    }
  }

  void copy(size_t place, size_t distance) {
    const auto matches = [&](size_t at) { return values_[at] == values_[at - distance]; };
    size_t from = place, to = place + kWord;
    while (from > std::max(uncopied_, distance) && matches(from - 1)) --from;
    while (to < end_ && matches(to)) ++to;
    const float bits = std::accumulate(bits_ + (from - first_), bits_ + (to - first_), 0.0f);
    const float saving = bits - price_of(distance);
    if (to - from < kLongCopy && (saving <= 0 || bits < kLeastCopyBits)) return;
    saved_ += std::max(saving, 0.0f);
    last_distance_ = distance;
    uncopied_ = to;
  }

  // WebP has short codes for near pixels, and others cost their distance's bits.
  int price_of(size_t distance) const {
    if (distance == last_distance_ || distance == width_ || distance == 1) return 8;
    return 4 + bit_length(distance);
  }

  const Value* const values_;
  const size_t width_;
  const int shift_;
  std::vector<uint32_t> places_;  // where each word was seen last, below some bits of its hash
  size_t first_ = 0, end_ = 0;    // of the pixels in hand
  size_t uncopied_ = 0, last_distance_ = 1;
  const float* bits_ = nullptr;
  double saved_ = 0;
};

}  // namespace tdnet::exact
