#include "weights.h"

#include <algorithm>
#include <cmath>

namespace tdnet {
namespace {

constexpr int kWidestLayer = 1024;
constexpr float kLargestWeight = 1e6f;
// Smaller weights change nothing, and their products could be subnormal, which is very slow.
constexpr float kLeastWeight = 1e-12f;
constexpr float kAsymmetry = 1e-4f;  // rounding leaves a filter less lopsided than this

// Winograd's matrices for the weights: each row makes one part from the taps.
constexpr float kPartsOfTwoTaps[3][3] = {{1, 0}, {1, 1}, {0, 1}};
constexpr float kPartsOfThreeTaps[4][3] = {{1, 0, 0}, {0.5, 0.5, 0.5}, {0.5, -0.5, 0.5}, {0, 0, 1}};

float flushed(float weight) { return std::abs(weight) < kLeastWeight ? 0 : weight; }

// The weights of a convolution, as they are stored: [output][input][row][column].
struct Filters {
  // One entry of the layer that Winograd's form has at `row` and `column`.
  float part(int output, int input, int row, int column) const {
    const auto* parts = taps == 2 ? kPartsOfTwoTaps : kPartsOfThreeTaps;
    const float* tap = values + (output * inputs + input) * taps * taps;
    float sum = 0;
    for (int i = 0; i < taps; ++i) {
      for (int j = 0; j < taps; ++j) sum += parts[row][i] * parts[column][j] * *tap++;
    }
    return sum;
  }

  const float* values;
  int outputs, inputs, taps;
};

template <class Weight>
Panel panel_of(int first_output, int inputs, Weight weight) {
  Panel panel(inputs * kBundle);
  for (int i = 0; i < inputs * kBundle; ++i) {
    panel[i] = flushed(weight(first_output + i % kBundle, i / kBundle));
  }
  return panel;
}

// With every tap as an input of its own.
Layer plain_layer(const Filters& filters) {
  const int inputs = filters.inputs * filters.taps * filters.taps;
  Layer layer;
  for (int first = 0; first < filters.outputs; first += kBundle) {
    layer.push_back(panel_of(first, inputs, [&](int output, int input) {
      return filters.values[output * inputs + input];
    }));
  }
  return layer;
}

// Gives the convolution more outputs.
template <int Taps>
void add_outputs(Convolution<Taps>& convolution, const Filters& filters) {
  for (int row = 0; row <= Taps; ++row) {
    for (int column = 0; column <= Taps; ++column) {
      for (int first = 0; first < filters.outputs; first += kBundle) {
        convolution.parts[row][column].push_back(panel_of(
            first, filters.inputs,
            [&](int output, int input) { return filters.part(output, input, row, column); }));
      }
    }
  }
}

// Gives the convolution's first bundle of outputs more inputs.
void add_inputs(Convolution<2>& convolution, const Filters& filters) {
  Convolution<2> more;
  add_outputs(more, filters);
  for (int part = 0; part < 9; ++part) {
    Panel& panel = convolution.parts[part / 3][part % 3][0];
    const Panel& extra = more.parts[part / 3][part % 3][0];
    panel.insert(panel.end(), extra.begin(), extra.end());
  }
}

// 0 if the filter, [plane][16][16], is even about the axis that `flip` mirrors, and 1 if odd.
int parity(const float* filter, int flip) {
  float from_even = 0, from_odd = 0;
  for (int i = 0; i < 4 * kQuarter; ++i) {
    from_even = std::max(from_even, std::abs(filter[i] - filter[i ^ flip]));
    from_odd = std::max(from_odd, std::abs(filter[i] + filter[i ^ flip]));
  }
  require(std::min(from_even, from_odd) <= kAsymmetry, "synthesis",
          "has a filter that is neither even nor odd");
  return from_odd < from_even ? 1 : 0;
}

class Reader {
 public:
  explicit Reader(const NamedArrays<float>& arrays) : arrays_(arrays) {}

  int outputs(const std::string& layer) const {
    return units_of(arrays_, layer + ".weight", 0, kBundle, kWidestLayer);
  }

  const float* values(const std::string& name, std::initializer_list<int> shape) const {
    return checked_array(arrays_, name, shape, -kLargestWeight, kLargestWeight).values;
  }

  Filters filters(const std::string& layer, int outputs, int inputs, int taps) const {
    return {values(layer + ".weight", {outputs, inputs, taps, taps}), outputs, inputs, taps};
  }

  Bias bias(const std::string& name, int count, const std::string& slope = "") const {
    Bias read{list(name, count), Aligned<float>(count)};
    if (!slope.empty()) read.slope = list(slope, count);
    return read;
  }

 private:
  Aligned<float> list(const std::string& name, int count) const {
    const float* first = values(name, {count});
    return {first, first + count};
  }

  const NamedArrays<float>& arrays_;
};

void read_means(SynthesisWeights& weights, const Reader& read) {
  constexpr int kPlaces = kMeanBlock * kMeanBlock, kPatch = kMeanPlanes * kMeanTaps * kMeanTaps;
  const float* filters =
      read.values("mean_synthesis", {kMeanChannels, kMeanPlanes, kMeanTaps, kMeanTaps});
  const Bias gains = read.bias("mean_scale.bias", kMeanChannels, "mean_scale.slope");
  for (int c = 0; c < kMeanChannels; ++c) {
    const int stored = c % kMeanPlanes * kPlaces + c / kMeanPlanes;
    for (int i = 0; i < kPatch; ++i)
      weights.mean_filters.push_back(flushed(filters[stored * kPatch + i]));
    weights.mean_log_gains.bias.push_back(gains.bias[stored]);
    weights.mean_log_gains.slope.push_back(gains.slope[stored]);
  }
  weights.mean_log_growth =
      read.bias("mean_scale.growth_bias", kMeanPlanes, "mean_scale.growth_slope");
}

void read_step_map(SynthesisWeights& weights, const Reader& read) {
  const int hidden = read.outputs("step_map.first");
  weights.map_first = plain_layer(read.filters("step_map.first", hidden, kMapInputs, 3));
  weights.map_first_bias = read.bias("step_map.first.bias", hidden, "step_map.step_bias");
  weights.map_second = plain_layer(read.filters("step_map.second", hidden, hidden, 1));
  weights.map_second_bias = read.bias("step_map.second.bias", hidden);
  const float* last = read.filters("step_map.last", kDetailChannels, hidden, 1).values;
  for (int i = 0; i < kDetailChannels * hidden; ++i)
    weights.gain_weights.push_back(flushed(last[i]));
  weights.log_gains = read.bias("step_map.last.bias", kDetailChannels, "step_map.slope");
}

void read_transform(SynthesisWeights& weights, const Reader& read) {
  constexpr int kSide = 2 * kStride;
  const float* filter = read.values("synthesis", {kLightChannels, kMeanPlanes, kSide, kSide});
  weights.quarters.resize(kLightChannels * kQuarter);
  float* out = weights.quarters.data();
  for (int c = 0; c < kLightChannels; ++c, filter += 4 * kQuarter) {
    weights.symmetries[c] =
        static_cast<uint8_t>(2 * parity(filter, (kSide - 1) * kSide) + parity(filter, kSide - 1));
    require(c >= kMeanPlanes || weights.symmetries[c] == 0, "synthesis",
            "has a mean that is not even");
    for (int cell = 0; cell < 4; ++cell) {
      for (int i = 0; i < kMeanPlanes * kBundle; ++i) {
        const int y = cell / 2 * kCell + i % kBundle / kCell, x = cell % 2 * kCell + i % kCell;
        *out++ = flushed(filter[(i / kBundle * kSide + y) * kSide + x]);
      }
    }
  }
}

void read_filter(SynthesisWeights& weights, const Reader& read) {
  const int colour = read.outputs("filter.colour_in"), luma = read.outputs("filter.luma_in");
  const int width = read.outputs("filter.gates.squeeze"), hints = read.outputs("step_map.first");
  add_outputs(weights.responses,
              read.filters("filter.colour_in", colour, kMeanPlanes * kBundle, 2));
  add_outputs(weights.responses, read.filters("filter.luma_in", luma, kBundle, 2));
  add_outputs(weights.corrections,
              read.filters("filter.colour_out", kMeanPlanes * kBundle, colour, 2));
  add_inputs(weights.corrections, read.filters("filter.luma_out", kBundle, luma, 2));

  weights.squeeze = plain_layer(read.filters("filter.gates.squeeze", width, colour + luma, 1));
  weights.map_hint = plain_layer(read.filters("filter.gates.hint", width, hints, 1));
  weights.hint_bias = read.bias("filter.gates.hint.bias", width, "filter.gates.step_bias");
  const float* squeeze_bias = read.values("filter.gates.squeeze.bias", {width});
  for (int i = 0; i < width; ++i) weights.hint_bias.bias[i] += squeeze_bias[i];
  add_outputs(weights.mix, read.filters("filter.gates.mix", width, width, 3));
  weights.mix_bias = read.bias("filter.gates.mix.bias", width);
  weights.gates = plain_layer(read.filters("filter.gates.last", colour + luma, width, 1));
  weights.gate_bias = read.bias("filter.gates.last.bias", colour + luma);
}

void read_smoother(SmootherWeights& weights, const Reader& read) {
  const float* steps = read.values("smoother.steps", {2});
  weights.first_step = steps[0];
  weights.full_step = steps[1];
  require(0 <= steps[0] && steps[0] < steps[1], "smoother.steps", "is not in order");
  const float* first =
      read.values("smoother.first.weight", {kSmootherUnits, kSmootherFeatures + 1});
  const float* last = read.values("smoother.last.weight", {kSmootherOutputs, kSmootherUnits});
  weights.first_bias = read.bias("smoother.first.bias", kSmootherUnits);
  weights.last_bias = read.bias("smoother.last.bias", kSmootherOutputs).bias;
  for (int unit = 0; unit < kSmootherUnits; ++unit) {
    for (float& weight : weights.first[unit]) weight = flushed(*first++);
    weights.first_bias.slope[unit] = *first++;
    for (int output = 0; output < kSmootherOutputs; ++output)
      weights.last[unit][output] = flushed(last[output * kSmootherUnits + unit]);
  }
}

}  // namespace

Aligned<float> Bias::at(float step_feature) const {
  Aligned<float> values(bias.size());
  for (size_t i = 0; i < bias.size(); ++i) values[i] = bias[i] + slope[i] * step_feature;
  return values;
}

SynthesisWeights::SynthesisWeights(const NamedArrays<float>& arrays) {
  const Reader read(arrays);
  const float* steps = read.values("trained_steps", {2});
  finest_step = steps[0];
  coarsest_step = steps[1];
  require(0 < finest_step && finest_step <= coarsest_step, "trained_steps", "is not in order");
  read_means(*this, read);
  read_step_map(*this, read);
  read_transform(*this, read);
  read_filter(*this, read);
  read_smoother(smoother, read);
}

Step SynthesisWeights::step(float size, LastPass last) const {
  const float smoothing = (size - smoother.first_step) / (smoother.full_step - smoother.first_step);
  return {size, std::log2(std::clamp(size, finest_step, coarsest_step)) + 2,
          last >= LastPass::kFilter ? std::min(size / finest_step, 1.0f) : 0,
          last >= LastPass::kSmoother ? std::clamp(smoothing, 0.0f, 1.0f) : 0};
}

}  // namespace tdnet
