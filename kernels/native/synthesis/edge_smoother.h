// Moves each cell towards the pixels before and after it on its edge. The twin of EdgeSmoother in
// train/.
//
// The filter's cells are laid out as rows of pixels, where a moved cell is five short runs. Columns
// count from one position left of the strip, and rows from the picture's top.
#pragma once

namespace tdnet::TDNET_SET {

class EdgeSmoother {
 public:
  EdgeSmoother(const SmootherWeights& weights, const Box& grid, const Box& strip, const Step& step)
      : weights_(weights),
        grid_(grid),
        strip_(strip),
        strength_(step.smoothing),
        first_bias_(weights.first_bias.at(step.feature)),
        cells_(2 * strip.width()),
        next_structure_(std::max(2 * strip.top - 1, 0)),
        pixels_((kRows + kCell) * kRowPitch),
        structures_(kStructureRows * kParts * kStructurePitch),
        smoothed_(divide_up(strip.width(), kChunk) * kChunkBundles) {}

  // Takes the filter's chunk of positions from (y, x) on. Those of a row come from left to right.
  void take(Bundles chunk, int y, int x) {
    const int count = std::min(kChunk, std::min(strip_.right + 1, grid_.right) - x);
    for (int row = 0; row < kStride; ++row) {
      for (int p = 0; p < kMeanPlanes; ++p) {
        float* out = pixel_row(y * kStride + row) + p * kPitch + (x - strip_.left + 1) * kStride;
        const float* left = chunk[row / kCell * 2 * kMeanPlanes + p] + row % kCell * kCell;
        const float* right = left + kMeanPlanes * chunk.pitch;
        for (int n = 0; n < count; ++n) {
          store(out + n * kStride, load_as<Quad>(left + n * kBundle));
          store(out + n * kStride + kCell, load_as<Quad>(right + n * kBundle));
        }
        float* const end = out + count * kStride;
        if (x == 0 && strip_.left == 0) std::fill_n(out - kMargin, kMargin, out[0]);
        if (x + count == grid_.right && strip_.right == grid_.right)
          std::fill_n(end, kMargin, end[-1]);
      }
    }
  }

  // Smooths the strip's row `y`. The row below it, if the picture has one, was the last taken.
  void smooth(int y) {
    for (int i = 1; i <= kMargin; ++i) {
      const int last = grid_.bottom * kStride - 1;
      if (y == 0) std::copy_n(pixel_row(0), kRowPitch, pixel_row(-i));
      if (y == grid_.bottom - 1) std::copy_n(pixel_row(last), kRowPitch, pixel_row(last + i));
    }
    // The ring's first rows follow its last too, so that no moved cell has to wrap round.
    if (ring_row(y * kStride - kMargin) != 0)
      std::copy_n(&pixels_[0], kCell * kRowPitch, &pixels_[kRows * kRowPitch]);
    for (; next_structure_ < std::min(2 * y + 3, 2 * grid_.bottom); ++next_structure_)
      measure(next_structure_);
    for (int half = 0; half < 2; ++half) {
      const int top = y * kStride + half * kCell;
      const float* const own = pixel_row(top) + kMargin;
      for (int first = 0; first < cells_; first += kWords) {
        Moves moves;
        plan(blurred_structure(2 * y + half, first), top, moves);
        for (int cell = first; cell < std::min(first + kWords, cells_); ++cell) {
          float* out = chunk_from(cell / 2)[(2 * half + cell % 2) * kMeanPlanes];
          move_cell(own + cell * kCell, &pixels_[cell * kCell], moves, cell - first,
                    out + cell / 2 % kChunk * kBundle);
        }
      }
    }
  }

  // The smoothed chunk that has position `n` of the strip, laid out as the filter's.
  Bundles chunk_from(int n) { return smoothed_.from(n / kChunk * kChunkBundles); }

 private:
  static constexpr int kDistances[kSmootherDistances] = {3, 7};
  static constexpr int kMoves = 2 * kSmootherDistances;  // forwards and backwards
  static constexpr int kMargin = kSmootherReach * kStride, kRows = kStride + 2 * kMargin;
  static constexpr int kChunkBundles = 4 * kMeanPlanes;
  static constexpr int kStructureRows = 4, kParts = 3;
  // From one plane of a row to the next. Whole vectors of cells fit, and an odd number of cache
  // lines spreads the rows over the cache.
  static constexpr int kPitch = (kStripWidth * kStride + 2 * kMargin) | kBundle;
  static constexpr int kRowPitch = kMeanPlanes * kPitch;
  static constexpr int kStructurePitch = 2 * kStripWidth + kWords;
  static constexpr int kVectorRows = kWords / kCell;  // of a cell
  static constexpr float kEnergyFloor = 1e-4f;
  static_assert(kDistances[kSmootherDistances - 1] < kMargin && kSmootherReach == 1);
  static_assert(2 * kStripWidth % kWords == 0);

  // Of kWords cells, as are the moves.
  struct Structure {
    Floats difference, product, energy;
  };

  struct Moves {
    // The whole pixels, as an index into `pixels_` less the cell's column, and then the fractions.
    alignas(64) uint32_t starts[kMoves][kWords];
    alignas(64) float across[kMoves][kWords], down[kMoves][kWords];
    alignas(64) float strictness[kWords], gates[kSmootherDistances][2][kWords];
  };

  template <int First, int Spacing>
  struct LanesFrom {
    static constexpr int source(int lane) { return First + Spacing * lane; }
  };

  static int ring_row(int y) { return (y + kMargin) % kRows; }
  float* pixel_row(int y) { return &pixels_[ring_row(y) * kRowPitch]; }

  // It starts one cell left of the strip. The parts of a row are kStructurePitch apart.
  float* structure_row(int row) {
    const int slot = std::clamp(row, 0, 2 * grid_.bottom - 1) % kStructureRows;
    return &structures_[slot * kParts * kStructurePitch];
  }

  static TDNET_INLINE Floats pair_sums(Floats first, Floats second) {
    return shuffled<LanesFrom<0, 2>>(first, second) + shuffled<LanesFrom<1, 2>>(first, second);
  }

  // The structure tensors of a row of cells, by Scharr's filters on the brightness.
  void measure(int row) {
    const float* rows[kCell + 2];
    for (int i = 0; i < kCell + 2; ++i) rows[i] = pixel_row(row * kCell - 1 + i) + kMargin - kCell;
    float* const out = structure_row(row);
    for (int first = 0; first < cells_ + 2; first += kWords) {
      Floats columns[kParts][kCell];  // summed down each column of pixels
      for (int vector = 0; vector < kCell; ++vector) {
        Floats rises[kCell + 2], blurs[kCell + 2], acrosses = {}, products = {}, downs = {};
#pragma GCC unroll 6
        for (int i = 0; i < kCell + 2; ++i) {
          const float* at = rows[i] + (first * kCell + vector * kWords);
          const Floats before = load(at - 1), after = load(at + 1);
          rises[i] = after - before;
          blurs[i] = (before + after) + 10.0f / 3 * load(at);
          if (i < 2) continue;
          const Floats across = (rises[i - 2] + rises[i]) + 10.0f / 3 * rises[i - 1];
          const Floats down = blurs[i] - blurs[i - 2];
          acrosses += across * across;
          products += across * down;
          downs += down * down;
        }
        columns[0][vector] = acrosses - downs;
        columns[1][vector] = products + products;
        columns[2][vector] = acrosses + downs;
      }
      for (int part = 0; part < kParts; ++part) {
        const Floats* sums = columns[part];
        store(out + part * kStructurePitch + first,
              pair_sums(pair_sums(sums[0], sums[1]), pair_sums(sums[2], sums[3])));
      }
    }
    for (int part = 0; part < kParts; ++part) {
      float* cells = out + part * kStructurePitch;
      if (strip_.left == 0) cells[0] = cells[1];
      if (strip_.right == grid_.right) cells[cells_ + 1] = cells[cells_];
    }
  }

  TDNET_INLINE Structure blurred_structure(int row, int first) {
    // What the slopes, the cell's mean and this blur have not been divided by.
    constexpr float kScale = (3.0f / 32) * (3.0f / 32) / kBundle / 16;
    const float *above = structure_row(row - 1), *own = structure_row(row);
    const float* below = structure_row(row + 1);
    Floats parts[kParts];
    for (int part = 0; part < kParts; ++part) {
      Floats columns[3];
      for (int x = 0; x < 3; ++x) {
        const int at = part * kStructurePitch + first + x;
        columns[x] = (load(above + at) + load(below + at)) + 2 * load(own + at);
      }
      parts[part] = kScale * ((columns[0] + columns[2]) + 2 * columns[1]);
    }
    return {parts[0], parts[1], parts[2]};
  }

  TDNET_INLINE void plan(const Structure& structure, int top, Moves& moves) const {
    constexpr float kLeastSquare = kEnergyFloor * kEnergyFloor * kEnergyFloor * kEnergyFloor;
    const auto& [difference, product, energy] = structure;
    const Floats directed = square_root(difference * difference + product * product + kLeastSquare);
    set_gates(energy, directed, moves);

    const Floats larger = directed + magnitude(difference);
    const Floats scale = 1 / square_root(larger * larger + product * product);
    const Floats across = scale * (difference < 0 ? larger : -product);
    const Floats down = scale * (difference < 0 ? -product : larger);
    for (int move = 0; move < kMoves; ++move) {
      const float distance = static_cast<float>(kDistances[move / 2] * (move % 2 ? -1 : 1));
      const Ints columns = split(distance * across, moves.across[move]);
      const Ints rows = split(distance * down, moves.down[move]) + ring_row(top - kMargin);
      store(moves.starts[move], (rows < kRows ? rows : rows - kRows) * kRowPitch + columns);
    }
  }

  // Whole pixels, from kMargin before the cell. The clamp keeps every index in its buffer, even for
  // a move that is not a number.
  static TDNET_INLINE Ints split(Floats move, float* fraction) {
    const Floats place = clamped(move + float{kMargin}, 1.0f, 2.0f * kMargin - 1);
    const Ints pixels = truncated(place);
    store(fraction, place - __builtin_convertvector(pixels, Floats));
    return pixels;
  }

  TDNET_INLINE void set_gates(Floats energy, Floats directed, Moves& moves) const {
    const Floats coherence = directed / (energy + kEnergyFloor);
    const Floats features[kSmootherFeatures] = {
        2 * coherence, natural_log(energy + kEnergyFloor) * (1.0f / 3) + 2,
        natural_log(relu(energy - directed) + kEnergyFloor) * (1.0f / 3) + 2};
    Floats outputs[kSmootherOutputs];
    for (int o = 0; o < kSmootherOutputs; ++o) outputs[o] = weights_.last_bias[o] - Floats{};
    for (int unit = 0; unit < kSmootherUnits; ++unit) {
      Floats sum = first_bias_[unit] - Floats{};
      for (int i = 0; i < kSmootherFeatures; ++i) sum += weights_.first[unit][i] * features[i];
      sum = relu(sum);
      for (int o = 0; o < kSmootherOutputs; ++o) outputs[o] += weights_.last[unit][o] * sum;
    }
    // exp(2 o + 2), as the eighth power of what `gain_of` can reach.
    Floats power = gain_of(0.25f * clamped(outputs[0], -4.0f, 4.0f) + 0.25f);
    for (int i = 0; i < 3; ++i) power *= power;
    store(moves.strictness, power);
    const Floats most = strength_ / 8 * coherence * coherence;
    for (int i = 0; i < 2 * kSmootherDistances; ++i)
      store(moves.gates[i / 2][i % 2], most * (1 + softsign(2 * outputs[1 + i])));
  }

  // The planes of `out` are a chunk apart.
  static TDNET_INLINE void move_cell(const float* own, const float* column, const Moves& moves,
                                     int lane, float* out) {
    Floats centres[kMeanPlanes][kBundleVectors], sums[kMeanPlanes][kBundleVectors];
#pragma GCC unroll 12
    for (int i = 0; i < kMeanPlanes * kBundleVectors; ++i) {
      const int p = i / kBundleVectors, v = i % kBundleVectors;
      centres[p][v] = load_quads(own + (v * kVectorRows * kRowPitch + p * kPitch), kRowPitch);
      sums[p][v] = centres[p][v];
    }
    const Floats strictness = moves.strictness[lane] - Floats{};
#pragma GCC unroll 4
    for (int move = 0; move < kMoves; ++move) {
      const float* const from = column + moves.starts[move][lane];
      const Floats across = moves.across[move][lane] - Floats{};
      const Floats down = moves.down[move][lane] - Floats{}, up = 1 - down;
      Floats upper[kMeanPlanes];
#pragma GCC unroll 3
      for (int p = 0; p < kMeanPlanes; ++p) upper[p] = between(from + p * kPitch, across);
#pragma GCC unroll 4
      for (int v = 0; v < kBundleVectors; ++v) {
        Floats differences[kMeanPlanes], distance = {};
#pragma GCC unroll 3
        for (int p = 0; p < kMeanPlanes; ++p) {
          const float* below = from + ((v + 1) * kVectorRows * kRowPitch + p * kPitch);
          const Floats next =
              v + 1 < kBundleVectors ? between(below, across) : between<1>(below, across);
          const Floats lower = shuffled<LanesFrom<kCell, 1>>(upper[p], next);
          differences[p] = (up * upper[p] - centres[p][v]) + down * lower;
          distance += differences[p] * differences[p];
          upper[p] = next;
        }
        const Floats likeness = rough_quotient(1 - Floats{}, 1 + strictness * distance);
#pragma GCC unroll 3
        for (int p = 0; p < kMeanPlanes; ++p)
          sums[p][v] += moves.gates[move / 2][p > 0][lane] * likeness * differences[p];
      }
    }
#pragma GCC unroll 12
    for (int i = 0; i < kMeanPlanes * kBundleVectors; ++i) {
      const int p = i / kBundleVectors, v = i % kBundleVectors;
      store(out + (p * kChunkFloats + v * kWords), sums[p][v]);
    }
  }

  // Four pixels of each row, from a fraction of a pixel further on.
  template <int Count = kVectorRows>
  static TDNET_INLINE Floats between(const float* row, Floats fraction) {
    const Floats before = load_quads<Count>(row, kRowPitch);
    return before + fraction * (load_quads<Count>(row + 1, kRowPitch) - before);
  }

  const SmootherWeights& weights_;
  const Box grid_, strip_;
  const float strength_;
  const Aligned<float> first_bias_;
  const int cells_;  // in a row of the strip
  int next_structure_;  // the first row of cells not yet measured
  Aligned<float> pixels_, structures_;  // rings of rows
  Scratch smoothed_;
};

}  // namespace tdnet::TDNET_SET
