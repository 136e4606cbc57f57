// Gated shrinkage of saturated filter responses. The twin of LightFilter and Gates in train/.
//
// It works on squares of 2 x 2, which are the size of a position, in three passes over each row.
// Cells and corners are numbered so that square n of a pass, along either axis,
//   respond: reads cells 2n + 3 to 2n + 5, and makes corners 2n and 2n + 1;
//   gate:    reads corners 2n to 2n + 3, and gates corners 2n + 1 and 2n + 2;
//   correct: reads corners 2n + 1 to 2n + 3, and corrects cells 2n + 5 and 2n + 6,
// and those two cells are position n of the strip.
#pragma once

namespace tdnet::TDNET_SET {

class LightFilter {
 public:
  LightFilter(const SynthesisWeights& weights, const Box& grid, const Box& strip, const Step& step)
      : weights_(weights),
        width_(strip.width()),
        corners_{1 - 2 * strip.left, 1 - 2 * strip.top, 2 * (grid.right - strip.left + 1),
                 2 * (grid.bottom - strip.top + 1)},
        trust_(step.trust),
        responses_(room(), weights.responses.output_bundles()),
        activity_(room(), weights.mix.output_bundles()),
        cells_(room(), kMeanPlanes),
        respond_(weights.responses, kMeanPlanes),
        correct_(weights.corrections, responses_.bundles()),
        mix_(weights.mix),
        squares_(responses_.bundles()),
        mixed_(4 * activity_.bundles()),
        corrected_(4 * kMeanPlanes) {}

  CellRows& cells() { return cells_; }

  // The hints are those of the positions above and below the squares' middles. Square n lies
  // between their columns n + 1 and n + 2.
  void respond(int row, PositionRow& hints_above, PositionRow& hints_below) {
    for (int n = 0; n < width_ + 2; n += kChunk) {
      const auto saturate = [&](int y, int x, int bundle) {
        return [out = responses_.at(2 * row + y, 2 * n + x)[bundle], squares = squares_[bundle]](
                   At i, Floats sum) {
          const Floats response = softsign(sum);
          store(out + i, response);
          store(squares + i, response * response);
        };
      };
      respond_.apply(cells_, 2 * row + 3, 2 * n + 3, saturate, [&](int y, int x) {
        const Bundles above = hints_above.at(n + 1), below = y ? hints_below.at(n + 1) : above;
        squeeze(2 * row + y, 2 * n + x, above, below, x * kBundle);
      });
    }
    for (int y = 0; y < 2; ++y) clear_outside(2 * row + y);
  }

  void gate(int row) {
    const int bundles = activity_.bundles();
    for (int n = 0; n < width_ + 1; n += kChunk) {
      Bundles own[2][2];
      for (int i = 0; i < 4; ++i)
        own[i / 2][i % 2] = activity_.at(2 * row + 1 + i / 2, 2 * n + 1 + i % 2);
      const Bundles mixed = mixed_.from(0);
      const float* bias = weights_.mix_bias.bias.data();
      mix_.apply(activity_, 2 * row, 2 * n, [&](int y, int x, int b, int i, Floats sum) {
        const Floats added = relu(sum + load(bias + b * kBundle + i % kBundle));
        store(mixed[(2 * y + x) * bundles + b] + i, load(own[y][x][b] + i) + added);
      });
      for (int corner = 0; corner < 4; ++corner) {
        const Bundles responses = responses_.at(2 * row + 1 + corner / 2, 2 * n + 1 + corner % 2);
        for (int b = 0; b < responses_.bundles(); ++b) {
          multiply(weights_.gates[b], mixed_.from(corner * bundles),
                   FromBias{&weights_.gate_bias.bias[b * kBundle]},
                   [gated = responses[b]](At i, Floats sum) {
                     const Floats response = load(gated + i);
                     store(gated + i, response + response * softsign(sum));
                   });
        }
      }
    }
  }

  // The finished cells of the chunk of positions from `n` on: [2][2 cells][plane].
  Bundles correct(int row, int n) {
    if (trust_ == 0) return uncorrected(row, n);
    const auto add_to_cells = [&](int y, int x, int plane) {
      const float* cells = cells_.at(2 * row + 5 + y, 2 * n + 5 + x)[plane];
      return [cells, out = corrected_[(2 * y + x) * kMeanPlanes + plane], trust = trust_](
                 At i, Floats sum) { store(out + i, load(cells + i) + trust * sum); };
    };
    correct_.apply(responses_, 2 * row + 1, 2 * n + 1, add_to_cells, [](int, int) {});
    return corrected_.from(0);
  }

 private:
  int room() const { return round_up(width_ + 2, kChunk) + 3; }  // squares in a row

  Bundles uncorrected(int row, int n) {
    for (int cell = 0; cell < 4; ++cell) {
      const Bundles planes = cells_.at(2 * row + 5 + cell / 2, 2 * n + 5 + cell % 2);
      for (int p = 0; p < kMeanPlanes; ++p)
        std::copy_n(planes[p], kChunkFloats, corrected_[cell * kMeanPlanes + p]);
    }
    return corrected_.from(0);
  }

  // A corner takes the mean of the hints of the four cells that it touches.
  TDNET_INLINE void squeeze(int row, int column, Bundles above, Bundles below, int to_right) {
    for (int b = 0; b < activity_.bundles(); ++b) {
      auto hint = [top = above[b], bottom = below[b], to_right](At i) {
        return 0.25f * ((load(top + i) + load(top + to_right + i)) +
                        (load(bottom + i) + load(bottom + to_right + i)));
      };
      multiply(weights_.squeeze[b], squares_.from(0), hint,
               RectifiedInto{activity_.at(row, column)[b]});
    }
  }

  // The 3 x 3 layer sees zeros beyond the picture's corners.
  void clear_outside(int row) {
    const bool all = row < corners_.top || row >= corners_.bottom;
    for (int column = 0; column < 2 * (width_ + 2); ++column) {
      if (!all && column >= corners_.left && column < corners_.right) continue;
      for (int b = 0; b < activity_.bundles(); ++b)
        std::fill_n(activity_.at(row, column)[b], kBundle, 0.0f);
    }
  }

  const SynthesisWeights& weights_;
  const int width_;
  const Box corners_;  // those that the picture has
  const float trust_;
  // Each has the rows that one turn of the passes has in use.
  Rows<5> responses_;
  Rows<4> activity_;
  CellRows cells_;
  TwoTaps respond_, correct_;
  ThreeTaps mix_;
  Scratch squares_, mixed_, corrected_;
};

}  // namespace tdnet::TDNET_SET
