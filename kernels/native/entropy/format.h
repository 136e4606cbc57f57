// The format's numbers. Like every header that CMakeLists.txt lists as shared, this is also
// compiled for the GPU, where there is no standard library.
#pragma once

namespace tdnet {

constexpr int kMaxTileSide = 40;
constexpr int kMaxSymbol = 16383;
constexpr int kMaxChunks = 8;
constexpr int kMaxMeansScale = 1024;

constexpr int kStage = 8;           // channels coded between two readings of the hidden state
constexpr int kStageCountBits = 5;  // of the count that starts each grid
constexpr int kMaxWidth = kStage << kStageCountBits;
constexpr int kWeightFraction = 12;  // weights are in 2^-12
constexpr int kNear = 4;             // W, N, NW, NE: these give values and magnitudes
constexpr int kNeighbours = 6;       // WW and NN give magnitudes only
constexpr int kMaxFeature = 8191;    // inputs are clipped to this size

constexpr int kScaleEntries = 2048;  // scale sums, in 2^-6 and offset by kScaleOrigin
constexpr int kScaleOrigin = 256;
constexpr int kScaleBins = 64;
constexpr int kFractionBins = 8;
constexpr int kContexts = kScaleBins * kFractionBins;
constexpr int kUnarySteps = 11;
// In each context: is it the centre, which side, then a unary run on each side.
constexpr int kDecisions = 2 + 2 * kUnarySteps;
constexpr int kStateCount = kContexts * kDecisions;
constexpr int kSymbolRate = 8, kEndRate = 7;

// Most symbols need one decision, and have a mean near a whole number. So in memory a context is
// its fraction bin and then its scale bin.
constexpr int context_of(int scale_bin, int fraction_bin) {
  return fraction_bin * kScaleBins + scale_bin;
}

constexpr int kMeanPlanes = 3;
constexpr int kMeanBlock = 4;  // positions a side in one block of the mean planes' transform
constexpr int kMeanChannels = kMeanPlanes * kMeanBlock * kMeanBlock;
constexpr int kMeanTaps = 2 * kMeanBlock;
constexpr int kSideInputs = 8 * kMeanPlanes;

// What can be wrong with a tile. On a GPU, `refuse_stream` notes one and returns, so whatever
// follows that call must still be safe.
enum Fault {
  kNoFault,
  kBytesLeftOver,
  kNumberTooLong,
  kSymbolOutOfRange,
  kFactorOutOfRange,
  kRangeTooLarge,
  kScaleOutOfRange,
  kFaults
};

constexpr int size_of(int value) { return value < 0 ? -value : value; }

}  // namespace tdnet
