// The bits that lossless WebP can save by copying earlier pixels.
//
// WebP copies what prediction leaves, so a copy need not be as bright as its source. For that
// reason pixels are compared here by their differences from the pixel to the left.
#pragma once

#include <cstring>
#include <memory>
#include <numeric>
#include <utility>

#include "picture.h"

namespace tdnet::exact {

constexpr int kPlaceBits = 24;  // so a picture may have 16 megapixels, which is two pieces' worth

// A Step is a pixel's difference from its neighbour: one byte for grey, and a Colour for RGB.
template <class Step>
class Copies {
 public:
  Copies(size_t height, size_t width)
      : width_(width),
        steps_(new Step[height * width]),
        shift_(64 - std::max(bit_length(height * width / 4), 8)),
        places_(size_t{1} << (64 - shift_)) {}

  // For the caller to write, before it asks about the row.
  Step* row(size_t y) { return &steps_[y * width_]; }

  // The bits that copies save among the next `count` pixels, which would take `bits` each.
  double saving_in_next(size_t count, const float* bits) {
    first_ = uncopied_ = end_;
    end_ += count;
    bits_ = bits;
    saved_ = 0;
    for (size_t start = first_ - first_ % kPeriod; start < end_; start += kPeriod) {
      for (const size_t offset : kOffsets) {
        if (start + offset >= first_ && start + offset + kWord <= end_) visit(start + offset);
      }
    }
    return saved_;
  }

 private:
  static constexpr size_t kWord = sizeof(Step) == 1 ? 4 : 3;  // pixels
  static constexpr size_t kLongWord = 24, kLongSpacing = 2;
  static constexpr float kLeastWordBits = 16;
  // Words are looked at only at these offsets. Two of them lie any given distance apart.
  static constexpr size_t kPeriod = 13, kOffsets[] = {0, 1, 3, 9};

  void visit(size_t place) {
    const uint64_t hash = hash_at(place);
    const size_t source = remember(hash, place);
    if (place < uncopied_) return;
    if (place % kPeriod == 0) {
      for (const size_t near : {last_distance_, width_, size_t{1}}) {
        if (try_copy(place, near)) return;
      }
    }
    if (bits_of(place, place + kWord) >= kLeastWordBits) {
      try_copy(place, place - source);
    } else if (place + kLongWord <= end_ && (hash >> 28) % kLongSpacing == 0) {
      // Cheap words recur by chance, so the last one seldom leads to a long copy.
      try_copy(place, place - remember(long_hash_at(place), place));
    }
  }

  // Returns where the word was seen last, or `place` if it was not.
  size_t remember(uint64_t hash, size_t place) {
    const uint32_t mark = static_cast<uint32_t>(hash >> 32) << kPlaceBits;
    const uint32_t old = std::exchange(places_[hash >> shift_], mark | place) ^ mark;
    return old >> kPlaceBits ? place : old;
  }

  bool try_copy(size_t place, size_t distance) {
    if (distance == 0 || distance > place || !words_match(place, distance)) return false;
    size_t from = place, to = place + kWord;
    while (from > std::max(uncopied_, distance) && matches(from - 1, distance)) --from;
    while (to < end_ && matches(to, distance)) ++to;
    const double saving = bits_of(from, to) - price_of(distance);
    if (saving <= 0 && to - from < kLongWord) return false;
    saved_ += std::max(saving, 0.0);
    last_distance_ = distance;
    uncopied_ = to;
    return true;
  }

  float bits_of(size_t from, size_t to) const {
    return std::accumulate(bits_ + (from - first_), bits_ + (to - first_), 0.0f);
  }

  // WebP has short codes for near pixels, and others cost their distance's bits.
  double price_of(size_t distance) const {
    if (distance == last_distance_ || distance == width_ || distance == 1) return 8;
    return 4 + bit_length(distance);
  }

  bool matches(size_t place, size_t distance) const {
    return steps_[place] == steps_[place - distance];
  }

  bool words_match(size_t place, size_t distance) const {
    return !std::memcmp(&steps_[place], &steps_[place - distance], kWord * sizeof(Step));
  }

  uint64_t hash_at(size_t place) const {
    constexpr size_t kBytes = kWord * sizeof(Step);
    const auto* bytes = reinterpret_cast<const uint8_t*>(&steps_[place]);
    uint32_t head, middle = 0, tail;
    std::memcpy(&head, bytes, 4);
    if (kBytes > 8) std::memcpy(&middle, bytes + 4, 4);
    std::memcpy(&tail, bytes + kBytes - 4, 4);
    return ((uint64_t{head} << 32 | tail) + uint64_t{middle} * kMixer) * kWideMixer;
  }

  uint64_t long_hash_at(size_t place) const {
    uint64_t hash = 0;
    for (size_t at = 0; at < kLongWord; at += kWord) {
      hash = (hash ^ hash >> 29) * kWideMixer + hash_at(place + at);
    }
    return hash;
  }

  const size_t width_;
  const std::unique_ptr<Step[]> steps_;  // left unwritten, since most pictures need only the top
  const int shift_;
  std::vector<uint32_t> places_;  // where each word was seen last, below some bits of its hash
  size_t first_ = 0, end_ = 0;    // of the pixels in hand
  size_t uncopied_ = 0, last_distance_ = 1;
  const float* bits_ = nullptr;
  double saved_ = 0;
};

}  // namespace tdnet::exact
