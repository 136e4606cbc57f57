// Convolutions in Winograd's form, on squares of 2 x 2 outputs: a chunk of squares at a time.
#pragma once

namespace tdnet::TDNET_SET {

// The last few rows of a layer. Even and odd columns are kept apart, so the same corner of each
// square in a chunk lies together.
template <unsigned Count>
class Rows {
 public:
  Rows(int squares, int bundles)
      : bundles_(bundles), pitch_(squares * kBundle), floats_(Count * 2 * bundles * pitch_) {}

  int bundles() const { return bundles_; }

  // The chunk of the columns `column`, `column` + 2 and so on.
  TDNET_INLINE Bundles at(unsigned row, unsigned column) {
    const size_t half_row = row % Count * 2 + column % 2;
    return {floats_.data() + half_row * bundles_ * pitch_ + column / 2 * kBundle, pitch_};
  }

 private:
  int bundles_, pitch_;
  Aligned<float> floats_;
};

using CellRows = Rows<7>;  // the transform writes four, and the filter trails it

// Along one axis, with taps g and inputs d, both outputs share a product:
//   y0 = (g0 + g1) d1 + g0 (d0 - d1)        y1 = (g0 + g1) d1 + g1 (d2 - d1)
// Along both, that makes 9 products: the middle one, four at the sides, and one for each output.
class TwoTaps {
 public:
  TwoTaps(const Convolution<2>& weights, int input_bundles)
      : weights_(weights),
        outputs_(weights.output_bundles()),
        differences_(3 * input_bundles),
        shared_(4 * outputs_) {}

  // Reads 3 x 3 inputs from `top` and `left` on. `finish(y, x, bundle)` gives what takes that
  // output of each square, and `done(y, x)` follows its last bundle.
  template <class Input, class Finish, class Done>
  TDNET_INLINE void apply(Input& input, int top, int left, Finish finish, Done done) {
    const int inputs = input.bundles();
    const Bundles middle = shared_.from(0), above_or_below = shared_.from(outputs_);
    const Bundles beside[2] = {shared_.from(2 * outputs_), shared_.from(3 * outputs_)};
    const Bundles across[2] = {differences_.from(0), differences_.from(inputs)};
    const Bundles differences = differences_.from(2 * inputs);
    const Bundles centre = input.at(top + 1, left + 1);

    product(weights_.parts[1][1], centre, middle);
    for (int x = 0; x < 2; ++x) {
      subtract(across[x], input.at(top + 1, left + 2 * x), centre, inputs);
      product(weights_.parts[1][2 * x], across[x], beside[x]);
    }
    for (int y = 0; y < 2; ++y) {
      const Bundles edge = input.at(top + 2 * y, left + 1);
      subtract(differences, edge, centre, inputs);
      for (int b = 0; b < outputs_; ++b) {
        multiply(
            weights_.parts[2 * y][1][b], differences,
            [from = middle[b]](At i) { return load(from + i); }, Into{above_or_below[b]});
      }
      for (int x = 0; x < 2; ++x) {
        const Bundles corner = input.at(top + 2 * y, left + 2 * x);
        for (int b = 0; b < inputs; ++b) {
          const float *far = corner[b], *near = edge[b], *taken = across[x][b];
          float* out = differences[b];
          each_vector<kPlaces>(
              [=](At i) { store(out + i, load(far + i) - load(near + i) - load(taken + i)); });
        }
        for (int b = 0; b < outputs_; ++b) {
          const float *first = above_or_below[b], *second = beside[x][b];
          multiply(
              weights_.parts[2 * y][2 * x][b], differences,
              [=](At i) { return load(first + i) + load(second + i); }, finish(y, x, b));
        }
        done(y, x);
      }
    }
  }

 private:
  static TDNET_INLINE void subtract(Bundles to, Bundles from, Bundles taken, int bundles) {
    for (int b = 0; b < bundles; ++b) {
      each_vector<kPlaces>([out = to[b], first = from[b], second = taken[b]](At i) {
        store(out + i, load(first + i) - load(second + i));
      });
    }
  }

  void product(const Layer& layer, Bundles input, Bundles output) const {
    for (int b = 0; b < outputs_; ++b) multiply(layer[b], input, FromZero{}, Into{output[b]});
  }

  const Convolution<2>& weights_;
  const int outputs_;
  Scratch differences_, shared_;
};

// Along one axis, four products m of the inputs d0 - d2, d1 + d2, d2 - d1 and d1 - d3 give
//   y0 = m0 + m1 + m2        y1 = m1 - m2 - m3
// It has as many outputs as inputs.
class ThreeTaps {
 public:
  explicit ThreeTaps(const Convolution<3>& weights)
      : weights_(weights), bundles_(weights.output_bundles()), parts_(17 * bundles_) {}

  // Reads 4 x 4 inputs from `top` and `left` on, and calls finish(y, x, bundle, i, outputs).
  template <class Finish>
  TDNET_INLINE void apply(Rows<4>& input, int top, int left, Finish finish) {
    // Each product takes the place of the input before its own, which keeps both in cache.
    combine_inputs(input, top, left, parts_.from(bundles_));
    for (int part = 0; part < 16; ++part) {
      for (int b = 0; b < bundles_; ++b) {
        multiply(weights_.parts[part / 4][part % 4][b], parts_.from((part + 1) * bundles_),
                 FromZero{}, Into{parts_[part * bundles_ + b]});
      }
    }
    const int pitch = bundles_ * kChunkFloats;
    for (int b = 0; b < bundles_; ++b) {
      for (int i = 0; i < kChunkFloats; i += kWords) {
        Floats rows[2][4];
        for (int x = 0; x < 4; ++x) {
          const float* m = parts_[b] + x * pitch + i;
          const Floats m1 = load(m + 4 * pitch), m2 = load(m + 8 * pitch);
          rows[0][x] = load(m) + m1 + m2;
          rows[1][x] = m1 - m2 - load(m + 12 * pitch);
        }
        for (int y = 0; y < 2; ++y) {
          finish(y, 0, b, i, rows[y][0] + rows[y][1] + rows[y][2]);
          finish(y, 1, b, i, rows[y][1] - rows[y][2] - rows[y][3]);
        }
      }
    }
  }

 private:
  void combine_inputs(Rows<4>& input, int top, int left, Bundles out) const {
    const int pitch = bundles_ * kChunkFloats;
    for (int b = 0; b < bundles_; ++b) {
      const float* from[4][2];
      for (int n = 0; n < 8; ++n) from[n / 2][n % 2] = input.at(top + n / 2, left + n % 2)[b];
      for (int i = 0; i < kChunkFloats; i += kWords) {
        Floats rows[4][4];
        for (int x = 0; x < 4; ++x) {
          Floats d[4];
          for (int y = 0; y < 4; ++y) d[y] = load(from[y][x % 2] + x / 2 * kBundle + i);
          rows[0][x] = d[0] - d[2];
          rows[1][x] = d[1] + d[2];
          rows[2][x] = d[2] - d[1];
          rows[3][x] = d[1] - d[3];
        }
        for (int y = 0; y < 4; ++y) {
          float* to = out[b] + 4 * y * pitch + i;
          store(to, rows[y][0] - rows[y][2]);
          store(to + pitch, rows[y][1] + rows[y][2]);
          store(to + 2 * pitch, rows[y][2] - rows[y][1]);
          store(to + 3 * pitch, rows[y][1] - rows[y][3]);
        }
      }
    }
  }

  const Convolution<3>& weights_;
  const int bundles_;
  Scratch parts_;
};

}  // namespace tdnet::TDNET_SET
