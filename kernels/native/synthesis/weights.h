// The light network's decoder weights, checked once and laid out for the synthesis.
#pragma once

#include "../entropy/tables.h"

namespace tdnet {

constexpr int kStride = 8;  // pixels a side in one position
constexpr int kLightChannels = kMeanPlanes * kStride * kStride;
constexpr int kDetailChannels = kLightChannels - kMeanPlanes;
constexpr int kCell = 4;  // the filter works on cells of 4 x 4 pixels
// Channels are stored in bundles of 16. One plane of a cell is one bundle.
constexpr int kBundle = kCell * kCell;
constexpr int kQuarter = 2 * 2 * kMeanPlanes * kBundle;  // of a filter of 16 x 16 x 3
constexpr int kMapInputs = 2 * kMeanPlanes + 1;

// The weights of one bundle of outputs, [input][kBundle]. It may read only the leading inputs.
using Panel = Aligned<float>;
using Layer = std::vector<Panel>;

// A convolution in Winograd's form, which makes 2 x 2 outputs from (Taps + 1)^2 products of
// matrices in place of 4 Taps^2. See convolutions.h.
template <int Taps>
struct Convolution {
  int output_bundles() const { return static_cast<int>(parts[0][0].size()); }

  Layer parts[Taps + 1][Taps + 1];
};

// A bias that may follow the step: bias + slope x the step's feature.
struct Bias {
  Aligned<float> at(float step_feature) const;

  Aligned<float> bias, slope;
};

constexpr int kSmootherReach = 1;  // in positions
constexpr int kSmootherFeatures = 3, kSmootherUnits = 16;  // the step's feature joins the bias
constexpr int kSmootherDistances = 2, kSmootherOutputs = 1 + 2 * kSmootherDistances;

struct SmootherWeights {
  float first_step, full_step;  // it fades in between these
  float first[kSmootherUnits][kSmootherFeatures], last[kSmootherUnits][kSmootherOutputs];
  Bias first_bias;
  Aligned<float> last_bias;
};

// A picture that is to be shrunk can do without the last passes of the synthesis.
enum class LastPass { kTransform, kFilter, kSmoother };

// What a file's step means to a network that was trained on a range of steps.
struct Step {
  // How many positions around its own a strip has to filter.
  int margin() const { return smoothing > 0 ? kSmootherReach : 0; }

  float size;
  float feature;    // log2 of the step, within the trained range, plus 2
  float trust;      // the filter fades out below the trained range, and is left out at 0
  float smoothing;  // from 0, where the smoother is left out, to 1
};

struct SynthesisWeights {
  explicit SynthesisWeights(const NamedArrays<float>& arrays);

  Step step(float size, LastPass last) const;

  float finest_step, coarsest_step;

  // Mean channels are in the coder's order: [16 places][3 planes].
  Aligned<float> mean_filters;  // [channel][plane][8][8]
  Bias mean_log_gains, mean_log_growth;

  Layer map_first, map_second, map_hint;
  Bias map_first_bias, map_second_bias;
  Bias hint_bias;               // with that of `squeeze`, to which the hint is added
  Aligned<float> gain_weights;  // [detail channel][hidden unit]
  Bias log_gains;

  // Each filter is even or odd about its middle, so its top left quarter says it all.
  Aligned<float> quarters;             // [channel][2][2 cells][plane][4][4]
  uint8_t symmetries[kLightChannels];  // 2 if odd from top to bottom, plus 1 if from left to right

  Convolution<2> responses, corrections;
  Convolution<3> mix;
  Layer squeeze, gates;
  Bias mix_bias, gate_bias;

  SmootherWeights smoother;
};

}  // namespace tdnet
