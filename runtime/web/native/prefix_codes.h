// The bits and prefix codes of lossless WebP (RFC 9649).
#pragma once

#include <cstring>

#include "entropy/cabac.h"

namespace tdnet::webp {

inline void check(bool holds) {
  if (!holds) refuse_stream("an exact piece does not unpack");
}

// Lowest bit first. Past the end it gives zeros, and `overran` says so.
class Bits {
 public:
  Bits(const uint8_t* data, size_t size) : data_(data), size_(size) {}

  TDNET_INLINE uint32_t peek() const {
    const size_t first = position_ / 8;
    uint64_t word = 0;
    if (__builtin_expect(first + sizeof word <= size_, true)) {
      std::memcpy(&word, data_ + first, sizeof word);
    } else {
      for (size_t i = size_; i > first; --i) word = word << 8 | data_[i - 1];
    }
    return static_cast<uint32_t>(word >> position_ % 8);
  }

  TDNET_INLINE void skip(int count) { position_ += count; }

  TDNET_INLINE int read(int count) {
    const uint32_t value = peek() & ((1u << count) - 1);
    skip(count);
    return static_cast<int>(value);
  }

  bool overran() const { return position_ > uint64_t{8} * size_; }

 private:
  const uint8_t* data_;
  size_t size_;
  uint64_t position_ = 0;
};

// A canonical code. Short codes are looked up, and the rare long ones are found bit by bit.
class PrefixCode {
 public:
  explicit PrefixCode(const std::vector<uint8_t>& lengths) {
    for (const uint8_t length : lengths) ++counts_[length];
    int starts[kLongest + 2] = {}, longest = 0, filled = 0;
    for (int length = 1; length <= kLongest; ++length) {
      starts[length + 1] = starts[length] + counts_[length];
      filled += counts_[length] << (kLongest - length);
      if (counts_[length]) longest = length;
    }
    sorted_.resize(starts[kLongest + 1]);
    for (size_t symbol = 0; symbol < lengths.size(); ++symbol) {
      if (lengths[symbol]) sorted_[starts[lengths[symbol]]++] = static_cast<uint16_t>(symbol);
    }
    if (sorted_.size() == 1) {
      table_ = {static_cast<uint16_t>(sorted_[0] << 4)};  // it takes no bits
      return;
    }
    check(filled == 1 << kLongest);
    fill_table(std::min(longest, kTableBits));
  }

  TDNET_INLINE int read(Bits& bits) const {
    const uint32_t next = bits.peek(), entry = table_[next & mask_];
    const uint32_t found = __builtin_expect(entry == kLong, false) ? find_long(next) : entry;
    bits.skip(found & 15);
    return static_cast<int>(found >> 4);
  }

 private:
  static constexpr int kLongest = 15, kTableBits = 10;
  static constexpr uint16_t kLong = 0xFFFF;

  void fill_table(int bits) {
    table_.assign(1 << bits, kLong);
    mask_ = (1 << bits) - 1;
    const uint16_t* symbol = sorted_.data();
    uint32_t code = 0;
    for (int length = 1; length <= bits; ++length, code <<= 1) {
      for (int left = counts_[length]; left > 0; --left, ++code, ++symbol) {
        for (uint32_t i = __builtin_bitreverse32(code) >> (32 - length); i <= mask_;
             i += 1 << length)
          table_[i] = static_cast<uint16_t>(*symbol << 4 | length);
      }
    }
  }

  // The code is complete, so this ends by the longest length.
  __attribute__((noinline)) uint32_t find_long(uint32_t next) const {
    uint32_t rank = 0, passed = 0;  // among the codes of this length; and how many are shorter
    for (int length = 1;; ++length, next >>= 1) {
      rank = 2 * rank + (next & 1);
      if (rank < counts_[length]) return sorted_[passed + rank] << 4 | length;
      rank -= counts_[length];
      passed += counts_[length];
    }
  }

  std::vector<uint16_t> table_;  // a symbol, and below it four bits of length
  uint32_t mask_ = 0;
  std::vector<uint16_t> sorted_;
  uint16_t counts_[kLongest + 1] = {};
};

inline PrefixCode read_code_of_lengths(Bits& bits) {
  constexpr int kOrder[] = {17, 18, 0, 1, 2, 3, 4, 5, 16, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  std::vector<uint8_t> lengths(std::size(kOrder));
  for (int i = 0, count = 4 + bits.read(4); i < count; ++i) lengths[kOrder[i]] = bits.read(3);
  return PrefixCode(lengths);
}

inline PrefixCode read_code(Bits& bits, int symbols) {
  check(!bits.overran());
  std::vector<uint8_t> lengths(symbols);
  if (bits.read(1)) {  // one or two symbols, spelt out
    const bool two = bits.read(1);
    const int first = bits.read(bits.read(1) ? 8 : 1), second = two ? bits.read(8) : first;
    for (const int symbol : {first, second}) {
      if (symbol < symbols) lengths[symbol] = 1;
    }
    return PrefixCode(lengths);
  }
  const PrefixCode code = read_code_of_lengths(bits);
  int tokens = bits.read(1) ? 2 + bits.read(2 + 2 * bits.read(3)) : symbols;
  check(tokens <= symbols);
  for (int symbol = 0, last = 8; symbol < symbols && tokens > 0; --tokens) {
    const int token = code.read(bits);
    if (token < 16) {
      lengths[symbol++] = token;
      if (token) last = token;
      continue;
    }
    const int run = token == 18 ? 11 + bits.read(7) : 3 + bits.read(token == 16 ? 2 : 3);
    check(symbol + run <= symbols);
    std::fill_n(&lengths[symbol], run, token == 16 ? last : 0);
    symbol += run;
  }
  return PrefixCode(lengths);
}

}  // namespace tdnet::webp
