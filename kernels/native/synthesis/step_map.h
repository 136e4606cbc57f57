// How many steps each detail symbol is worth, from the mean planes. The twin of StepMap in train/.
#pragma once

namespace tdnet::TDNET_SET {

// One row of positions, as [bundle][position][kBundle].
class PositionRow {
 public:
  PositionRow(int positions, int bundles)
      : pitch_(round_up(positions, kChunk) * kBundle + kChunkFloats), floats_(bundles * pitch_) {}

  Bundles at(int position) { return {floats_.data() + position * kBundle, pitch_}; }

  void copy(int from, int to) {
    for (size_t first = 0; first < floats_.size(); first += pitch_) {
      std::copy_n(&floats_[first + from * kBundle], kBundle, &floats_[first + to * kBundle]);
    }
  }

 private:
  int pitch_;
  Aligned<float> floats_;
};

// Gives the rows of `area`, in which a position outside the picture is the nearest one inside.
class StepMap {
 public:
  StepMap(const SynthesisWeights& weights, const Planes& means, const Box& grid, const Box& area,
          const Step& step)
      : weights_(weights),
        grid_(grid),
        area_(area),
        bundles_(static_cast<int>(weights.map_first.size())),
        first_bias_(weights.map_first_bias.at(step.feature)),
        hint_bias_(weights.hint_bias.at(step.feature)),
        log_gains_(weights.log_gains.at(step.feature)),
        inputs_(means.box(), kMapInputs),
        first_(bundles_),
        hidden_(area.width(), bundles_) {
    make_inputs(means, step);
  }

  // Makes the hidden units of row `y`, and from them the hints for the filter.
  void start_row(int y, PositionRow& hints) {
    y = std::clamp(y, 0, grid_.bottom - 1);
    for (int x = 0; x < area_.width(); x += kChunk) {
      const Windows windows{inputs_.at(0, y - 1, area_.left + x - 1), inputs_.area(),
                            inputs_.pitch()};
      for (int b = 0; b < bundles_; ++b) {
        multiply(weights_.map_first[b], windows, FromBias{&first_bias_[b * kBundle]},
                 RectifiedInto{first_[b]});
      }
      for (int b = 0; b < bundles_; ++b) {
        multiply(weights_.map_second[b], first_.from(0),
                 FromBias{&weights_.map_second_bias.bias[b * kBundle]},
                 RectifiedInto{hidden_.at(x)[b]});
      }
      for (int b = 0; b < static_cast<int>(weights_.map_hint.size()); ++b) {
        multiply(weights_.map_hint[b], hidden_.at(x), FromBias{&hint_bias_[b * kBundle]},
                 Into{hints.at(x)[b]});
      }
    }
    for (int x = area_.left; x < area_.right; ++x) {
      const int inside = std::clamp(x, 0, grid_.right - 1);
      if (inside == x) continue;
      hidden_.copy(inside - area_.left, x - area_.left);
      hints.copy(inside - area_.left, x - area_.left);
    }
  }

  // For one channel at one position of the row. Only symbols that are not zero need theirs.
  TDNET_INLINE float log_gain(int position, int channel) {
    const Bundles hidden = hidden_.at(position);
    const float* weights = &weights_.gain_weights[channel * bundles_ * kBundle];
    Floats sum = {};
    int b = 0;
    do {
      for (int i = 0; i < kBundle; i += kWords)
        sum += load(hidden[b] + i) * load(weights + b * kBundle + i);
    } while (++b < bundles_);
    return sum_of_lanes(sum) + log_gains_[channel];
  }

 private:
  static constexpr float kActivityFloor = 0.3f;

  // The 3 x 3 windows on planes, as `multiply` takes them: a row of a window at a time.
  struct Windows {
    static constexpr int kInputs = 3, kSpacing = 1;
    const float* operator[](int run) const { return first + run / 3 * area + run % 3 * pitch; }

    const float* first;
    int area, pitch;
  };

  static TDNET_INLINE Floats local_mean(const float* middle, int pitch) {
    Floats sum = {};
    for (const float* row : {middle - pitch, middle, middle + pitch}) {
      sum += load(row - 1) + load(row) + load(row + 1);
    }
    return sum * (1.0f / 9);
  }

  // The log of each plane's activity, that of luma's pooled once more, then the colour.
  void make_inputs(const Planes& means, const Step& step) {
    const int span = means.span(), pitch = means.pitch();
    for (int p = 0; p < kMeanPlanes; ++p) {
      const float* plane = means.first(p);
      float *activity = inputs_.first(p), *colour = inputs_.first(kMeanPlanes + 1 + p);
      for (int i = 0; i < span; i += kWords) {
        store(activity + i, magnitude(load(plane + i) - local_mean(plane + i, pitch)));
        store(colour + i, load(plane + i) * (step.size / kStride));
      }
    }
    inputs_.repeat_edges_of(grid_, 0);
    for (int i = 0; i < span; i += kWords) {
      store(inputs_.first(kMeanPlanes) + i, local_mean(inputs_.first(0) + i, pitch));
    }
    for (int p = 0; p <= kMeanPlanes; ++p) {
      float* plane = inputs_.first(p);
      for (int i = 0; i < span; i += kWords)
        store(plane + i, natural_log(load(plane + i) + kActivityFloor));
    }
    for (int p = 0; p < kMapInputs; ++p) inputs_.repeat_edges_of(grid_, p);
  }

  const SynthesisWeights& weights_;
  const Box grid_, area_;
  const int bundles_;
  const Aligned<float> first_bias_, hint_bias_, log_gains_;
  Planes inputs_;
  Scratch first_;
  PositionRow hidden_;
};

}  // namespace tdnet::TDNET_SET
