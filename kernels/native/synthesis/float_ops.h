// The functions of the network, lane by lane, and its one product of matrices.
#pragma once

namespace tdnet::TDNET_SET {

constexpr float kLargestLogGain = 1.5f;

TDNET_INLINE Floats relu(Floats x) { return at_least(x, 0.0f); }
TDNET_INLINE Floats softsign(Floats x) { return rough_quotient(x, 1 + magnitude(x)); }

// exp of the clamped argument: the fourth power of a short series for a quarter of it.
TDNET_INLINE Floats gain_of(Floats log_gain) {
  const Floats x = 0.25f * clamped(log_gain, -kLargestLogGain, kLargestLogGain);
  Floats root = 1 + x * (1.0f / 6);
  for (const float term : {1.0f / 5, 1.0f / 4, 1.0f / 3, 1.0f / 2, 1.0f})
    root = 1 + x * term * root;
  return (root * root) * (root * root);
}

// With x = 2^e m, and m within a factor of root 2 of 1, log m = 2 artanh((m - 1) / (m + 1)).
TDNET_INLINE Floats natural_log(Floats x) {
  constexpr uint32_t kRootHalf = 0x3F3504F3, kFraction = (1 << 23) - 1;
  const Sums shifted = (Sums)x - kRootHalf;
  const Floats exponent = __builtin_convertvector((Ints)shifted >> 23, Floats);
  const Floats m = (Floats)((shifted & kFraction) + kRootHalf);
  const Floats s = (m - 1) / (m + 1), square = s * s;
  return 0.69314718f * exponent +
         s * (2 + square * (2.0f / 3 + square * (0.4f + square * (2.0f / 7))));
}

template <int Mask>
struct LaneXor {
  static constexpr int source(int lane) { return lane ^ Mask; }
};

// Lane i of the result is lane i ^ Mask.
template <int Mask>
TDNET_INLINE Floats swapped(Floats x) {
  return shuffled<LaneXor<Mask>>(x, x);
}

template <int Half = kWords / 2>
TDNET_INLINE float sum_of_lanes(Floats x) {
  if constexpr (Half == 0) {
    return x[0];
  } else {
    return sum_of_lanes<Half / 2>(x + swapped<Half>(x));
  }
}

// Layers work on a chunk at a time: one bundle of channels at each of kChunk places in a row. That
// is enough sums to keep two multipliers busy, and few enough to stay in registers.
constexpr int kChunk = 10;
constexpr int kChunkFloats = kChunk * kBundle;

// The bundles of a chunk's channels: `pitch` floats apart, each [kChunk][kBundle].
struct Bundles {
  static constexpr int kInputs = kBundle, kSpacing = kBundle;
  float* operator[](int bundle) const { return first + bundle * pitch; }

  float* first;
  int pitch = kChunkFloats;
};

// Where a vector is in a chunk: so many floats past the start of a bundle, which a loop counts, and
// then a constant more. Kept apart, the constant becomes part of each load in WebAssembly too.
struct At {
  TDNET_INLINE int channel() const { return more % kBundle; }

  size_t first;
  int more;
};

template <class Value>
TDNET_INLINE Value* operator+(Value* chunk, At at) {
  return (chunk + at.first) + at.more;
}

// Calls visit(at) for each vector of a chunk, unrolled by so many bundles.
template <int Unrolled, class Visit>
TDNET_INLINE void each_vector(Visit visit) {
  for (size_t first = 0; first < kChunkFloats; first += Unrolled * kBundle) {
#pragma GCC unroll 40
    for (int more = 0; more < Unrolled * kBundle; more += kWords) visit(At{first, more});
  }
}

constexpr int kBundleVectors = kBundle / kWords;
#ifdef __aarch64__
constexpr int kPlaces = kChunk / 2;  // whose sums are in registers together; it has 32
#else
constexpr int kPlaces = kChunk / kBundleVectors;
#endif
using BlockSums = Floats[kPlaces * kBundleVectors];

// Adds one run of inputs, times their weights, to the sums of some places.
template <class Input>
TDNET_INLINE void add_products(BlockSums& sums, const float* weights, const float* values) {
#ifdef __wasm__
  // A browser spends two instructions on loading a float into all lanes, and one on copying a lane.
  Floats loaded[kPlaces], inputs[kPlaces];
#pragma unroll
  for (int k = 0; k < Input::kInputs; ++k) {
    for (int place = 0; place < kPlaces; ++place) {
      if (k % kWords == 0) loaded[place] = held(load(values + (place * Input::kSpacing + k)));
      inputs[place] = loaded[place][k % kWords] - Floats{};
    }
    for (int vector = 0; vector < kBundleVectors; ++vector) {
      const Floats weight = load(weights + (k * kBundle + vector * kWords));
      for (int place = 0; place < kPlaces; ++place) {
        Floats& sum = sums[place * kBundleVectors + vector];
        sum = held(sum + weight * inputs[place]);
      }
    }
  }
#else
#pragma GCC unroll 4
  for (int k = 0; k < Input::kInputs; ++k, ++values, weights += kBundle) {
#pragma GCC unroll 32
    for (int i = 0; i < kPlaces * kBundleVectors; ++i) {
      sums[i] += load(weights + i % kBundleVectors * kWords) *
                 values[i / kBundleVectors * Input::kSpacing];
    }
  }
#endif
}

// finish(at, start(at) + the panel's outputs), for each vector of a chunk.
// `input[n]` holds Input::kInputs inputs for each place, with Input::kSpacing from one to the next.
template <class Input, class Start, class Finish>
__attribute__((noinline)) void multiply(const Panel& panel, Input input, Start start,
                                        Finish finish) {
  const float *const first_weights = panel.data(), *const end = first_weights + panel.size();
  for (size_t place = 0; place < kChunk; place += kPlaces) {
    BlockSums sums;
#pragma GCC unroll 32
    for (int i = 0; i < kPlaces * kBundleVectors; ++i)
      sums[i] = start({place * kBundle, i * kWords});
    const float* weights = first_weights;
    int run = 0;
    do {
      add_products<Input>(sums, weights, input[run++] + place * Input::kSpacing);
      weights += Input::kInputs * kBundle;
    } while (weights < end);
#pragma GCC unroll 32
    for (int i = 0; i < kPlaces * kBundleVectors; ++i)
      finish({place * kBundle, i * kWords}, sums[i]);
  }
}

// Does so many multiplications and additions with nothing else to wait for. It shows the limit of
// `multiply`, and returns a sum only so that the work is not left out.
inline float multiply_flat_out(int64_t multiplications, float factor) {
  constexpr int kSums = 12;
  Floats sums[kSums], total = {};
#pragma GCC unroll 12
  for (int i = 0; i < kSums; ++i) sums[i] = static_cast<float>(i) + Floats{};
  for (; multiplications > 0; multiplications -= kSums * kWords) {
#pragma GCC unroll 12
    for (Floats& sum : sums) sum = sum * factor + factor;
  }
#pragma GCC unroll 12
  for (const Floats sum : sums) total += sum;
  return sum_of_lanes(total);
}

// Starts and finishes for `multiply`.
struct FromZero {
  TDNET_INLINE Floats operator()(At) const { return Floats{}; }
};

struct FromBias {
  TDNET_INLINE Floats operator()(At i) const { return load(bias + i.channel()); }
  const float* bias;
};

struct Into {
  TDNET_INLINE void operator()(At i, Floats sum) const { store(out + i, sum); }
  float* out;
};

struct RectifiedInto {
  TDNET_INLINE void operator()(At i, Floats sum) const { store(out + i, relu(sum)); }
  float* out;
};

// Room for some bundles of one chunk.
class Scratch {
 public:
  explicit Scratch(int bundles) : floats_(bundles * kChunkFloats) {}
  Bundles from(int bundle) { return {floats_.data() + bundle * kChunkFloats}; }
  float* operator[](int bundle) { return from(bundle).first; }

 private:
  Aligned<float> floats_;
};

}  // namespace tdnet::TDNET_SET
