// A deep picture's values as its signal, and back. NumPy is slow at powers and at half floats.
#pragma once

namespace tdnet::TDNET_SET {

constexpr uint32_t kSignBit = 1u << 31;
constexpr int kHalfShift = 13;  // a half float has so many fewer bits of fraction
using Narrow = Vector<uint16_t, kWords>;

// `x` is not negative. Splitting its logarithm's multiple into 2^whole and e^rest is good to 1e-5.
TDNET_INLINE Floats raised(Floats x, float power) {
  const Floats octaves = clamped(natural_log(x) * (power * 1.44269504f), -126.0f, 127.0f);
  const Ints biased = truncated(octaves + 127.5f);
  const Floats rest = (octaves - __builtin_convertvector(biased - 127, Floats)) * 0.69314718f;
  Floats sum = 1.0f / 120 + rest * (1.0f / 720);
  for (const float term : {1.0f / 24, 1.0f / 6, 1.0f / 2, 1.0f, 1.0f}) sum = term + rest * sum;
  return x > 0 ? sum * (Floats)(biased << 23) : Floats{};
}

// A half float that is not finite counts as one beyond the largest.
template <class Sample>
TDNET_INLINE Floats widened(const Sample* from) {
  if constexpr (std::is_same_v<Sample, deep::Half>) {
    const Sums bits = __builtin_convertvector(load_as<Narrow>(from), Sums);
    return (Floats)((bits << 16 & kSignBit) | (bits & 0x7FFF) << kHalfShift) * 0x1p112f;
  } else if constexpr (std::is_same_v<Sample, float>) {
    return load(from);
  } else if constexpr (std::is_same_v<Sample, double>) {
    Floats values = {};
    for (int i = 0; i < kWords; ++i) values[i] = static_cast<float>(from[i]);
    return values;
  } else {
    const Ints whole = __builtin_convertvector(load_as<Vector<Sample, kWords>>(from), Ints);
    return __builtin_convertvector(whole, Floats);
  }
}

// The values lie within the type's range, and are rounded to the nearest.
template <class Sample>
TDNET_INLINE auto narrowed(Floats values) {
  if constexpr (std::is_same_v<Sample, deep::Half>) {
    const Sums size = (Sums)(magnitude(values) * 0x1p-112f) + (1 << (kHalfShift - 1));
    return __builtin_convertvector(((Sums)values & kSignBit) >> 16 | size >> kHalfShift, Narrow);
  } else if constexpr (std::is_same_v<Sample, float>) {
    return values;
  } else {  // the sum has no bits for a fraction, so its lowest ones are the whole number
    return __builtin_convertvector((Sums)(values + 0x1.8p23f), Narrow);
  }
}

template <class From, class To>
TDNET_INLINE void convert_vector(const deep::Conversion& c, const From* from, To* to) {
  Floats x = widened(from) * c.scale + c.shift;
  if (c.power != 1) {
    const Floats size = magnitude(raised(magnitude(x) + c.lift, c.power) - c.drop);
    x = (Floats)((Sums)size | ((Sums)x & kSignBit));
  }
  x = clamped((x - c.start) / c.span, c.least, c.most);
  if constexpr (std::is_same_v<To, double>) {
    for (int i = 0; i < kWords; ++i) to[i] = x[i];
  } else {
    const auto result = narrowed<To>(x);
    std::memcpy(to, &result, sizeof result);
  }
}

struct Converter {
  template <class From, class To>
  void operator()(const From* from, To* to) const {
    const deep::Conversion own = conversion;  // which cannot be what is written
    const size_t whole = count - count % kWords;
    for (size_t i = 0; i < whole; i += kWords) convert_vector(own, from + i, to + i);
    From last[kWords] = {};
    To results[kWords];
    std::copy(from + whole, from + count, last);
    convert_vector(own, last, results);
    std::copy_n(results, count - whole, to + whole);
  }

  deep::Conversion conversion;
  size_t count;
};

inline void convert(const deep::Conversion& conversion, deep::Samples from, size_t count,
                    deep::Samples to) {
  std::visit(Converter{conversion, count}, from, to);
}

}  // namespace tdnet::TDNET_SET
