// The loops of SSIMULACRA 2 over pixels. tdnet/metrics/ssimulacra2.py weighs what they give.
#pragma once

namespace tdnet::TDNET_SET {

// Newton's steps towards the inverse root need no division. `x` is above zero.
TDNET_INLINE float cube_root(float x) {
  const int32_t guess = 0x54A21D2A - static_cast<int32_t>(load_as<int32_t>(&x) * (1.0f / 3));
  float inverse = load_as<float>(&guess);
  for (int turn = 0; turn < 3; ++turn)
    inverse += inverse * (1 - x * inverse * inverse * inverse) * (1.0f / 3);
  return x * inverse * inverse;
}

// Writes the means of 2 x 2, for which an odd side repeats its end.
inline void halve(const float* plane, int height, int width, float* __restrict__ half) {
  for (int y = 0; y < height; y += 2, half += divide_up(width, 2)) {
    const float* top = plane + static_cast<size_t>(y) * width;
    const float* bottom = y + 1 < height ? top + width : top;
    for (int x = 0; x < width / 2; ++x)
      half[x] = 0.25f * ((top[2 * x] + bottom[2 * x]) + (top[2 * x + 1] + bottom[2 * x + 1]));
    if (width % 2) half[width / 2] = 0.5f * (top[width - 1] + bottom[width - 1]);
  }
}

// Three planes of linear light become XYB in place, and `half` gets their next scale.
inline void to_xyb(measure::Colours colours, measure::Planes<float> planes,
                   measure::Planes<float> half) {
  const size_t area = planes.area();
  for (int p = 0; p < 3; ++p)
    halve(planes.first + p * area, planes.height, planes.width, half.first + p * half.area());
  float* __restrict__ const values[3] = {planes.first, planes.first + area,
                                         planes.first + 2 * area};
  for (size_t i = 0; i < area; ++i) {
    float roots[3];
    for (int p = 0; p < 3; ++p) {
      const auto& row = colours.cones[p];
      roots[p] =
          cube_root(row[3] + row[0] * values[0][i] + row[1] * values[1][i] + row[2] * values[2][i]);
    }
    for (int p = 0; p < 3; ++p) {
      const auto& row = colours.xyb[p];
      values[p][i] = row[3] + row[0] * roots[0] + row[1] * roots[1] + row[2] * roots[2];
    }
  }
}

// Compares two planes a row at a time. The window sees zeros beyond them.
class PlaneComparison {
 public:
  PlaneComparison(const measure::Comparison& how, measure::Planes<const float> original,
                  const float* decoded)
      : how_(how),
        planes_{original.first, decoded},
        height_(original.height),
        width_(original.width),
        pitch_(round_up(width_, kLanes) + 2 * kLanes),
        values_(kRing * 2 * pitch_),
        moments_(kMoments * pitch_),
        columns_(measure::kSums * pitch_) {}

  void write(measure::Planes<float> sums) {
    for (int y = 0; y < kReach; ++y) take_row(y);
    for (int y = 0; y < height_; ++y) {
      take_row(y + kReach);
      blur_down(y);
      add_errors(y);
      if ((y + 1) % how_.block && y + 1 < height_) continue;
      float* const blocks = sums.first + static_cast<size_t>(y / how_.block) * sums.width;
      for (int sum = 0; sum < measure::kSums; ++sum)
        end_blocks(row(columns_, sum), blocks + sum * sums.area());
    }
  }

 private:
  static constexpr int kRing = measure::kTaps, kReach = kRing / 2, kMoments = 4;

  float* row(Aligned<float>& rows, int index) const { return &rows[index * pitch_ + kLanes]; }
  float* values(int plane, int y) { return row(values_, (y + kRing) % kRing * 2 + plane); }

  void take_row(int y) {
    for (int plane = 0; plane < 2; ++plane) {
      if (y < height_) {
        std::copy_n(planes_[plane] + static_cast<size_t>(y) * width_, width_, values(plane, y));
      } else {
        std::fill_n(values(plane, y), width_, 0.0f);
      }
    }
  }

  // The moments are the two values, the sum of their squares, and the square of their difference.
  void blur_down(int y) {
    const auto window = how_.window;
    const float* rows[kRing];
    for (int tap = 0; tap < kRing; ++tap) rows[tap] = values(0, y + tap - kReach);
    for (int x = 0; x < width_; x += kWords) {
      Floats moments[kMoments] = {};
      for (int tap = 0; tap < kRing; ++tap) {
        const Floats first = load(rows[tap] + x), second = load(rows[tap] + pitch_ + x);
        moments[0] += window[tap] * first;
        moments[1] += window[tap] * second;
        moments[2] += window[tap] * (first * first + second * second);
        moments[3] += window[tap] * ((first - second) * (first - second));
      }
      for (int m = 0; m < kMoments; ++m) store(row(moments_, m) + x, moments[m]);
    }
  }

  void add_errors(int y) {
    const measure::Comparison how = how_;
    const float *const firsts = values(0, y), *const seconds = values(1, y);
    for (int x = 0; x < width_; x += kWords) {
      Floats moments[kMoments] = {};
      for (int tap = 0; tap < kRing; ++tap) {
        for (int m = 0; m < kMoments; ++m)
          moments[m] += how.window[tap] * load(row(moments_, m) + x + tap - kReach);
      }
      const auto [first_mean, second_mean, squares, squared_error] = moments;
      const Floats shift = (first_mean - second_mean) * (first_mean - second_mean);
      const Floats variances = squares - first_mean * first_mean - second_mean * second_mean;
      // 1 - 2 cov / (var + var), in the form that keeps its precision for nearly equal planes.
      const Floats unlikeness = (squared_error - shift) / (variances + how.structure_floor);
      const Floats first = load(firsts + x) - first_mean, second = load(seconds + x) - second_mean;
      const Floats change = (magnitude(second) - magnitude(first)) / (1 + magnitude(first));

      const auto add = [&](int sum, Floats error) {
        store(row(columns_, sum) + x, load(row(columns_, sum) + x) + error);
      };
      const Floats errors[] = {relu(shift + (1 - shift) * unlikeness), relu(change), relu(-change)};
      for (int kind = measure::kStructure; kind <= measure::kLost; ++kind) {
        add(kind, errors[kind]);
        add(3 + kind, (errors[kind] * errors[kind]) * (errors[kind] * errors[kind]));
      }
      add(measure::kMaskedBand, (first - second) * (first - second) / (variances + how.band_floor));
    }
  }

  void end_blocks(float* columns, float* blocks) const {
    for (int left = 0; left < width_; left += how_.block) {
      const int right = std::min(left + how_.block, width_);
      *blocks++ = std::accumulate(columns + left, columns + right, 0.0f);
    }
    std::fill_n(columns, round_up(width_, kWords), 0.0f);
  }

  const measure::Comparison how_;
  const float* const planes_[2];
  const int height_, width_, pitch_;
  Aligned<float> values_, moments_, columns_;  // rows, with zeros on both sides
};

inline void compare_planes(const measure::Comparison& how, measure::Planes<const float> original,
                           const float* decoded, measure::Planes<float> sums) {
  PlaneComparison(how, original, decoded).write(sums);
}

}  // namespace tdnet::TDNET_SET
