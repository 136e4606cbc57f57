// Whether some rows of a picture bear the marks of drawing.
//
// The chief mark is a jump right beside a level run, since lenses and sensors blur that.
#pragma once

#include "picture.h"

namespace tdnet::exact {

class Survey {
 public:
  explicit Survey(const Picture& rows) : pixels_(double{1} * rows.height * rows.width) {
    std::vector<Colour> row(rows.width);
    for (int y = 0; y < rows.height; ++y) {
      rows.read_colours(y, row.data());
      add(row);
    }
  }

  bool finds_graphics() const {
    Runs all = runs_[kUnclipped];
    for (const Runs& clipped : {runs_[kBlack], runs_[kWhite]}) {
      if (!is_paper(clipped)) continue;
      all.crisp += clipped.crisp;
      all.dithered += clipped.dithered;
    }
    return colours_.size() <= kFewColours || all.crisp > kCrispShare * jumps_ ||
           all.dithered > std::max(kDitheredShare * jumps_, kLeastDithered);
  }

 private:
  static constexpr int kRun = 3;    // steps between neighbours
  static constexpr int kJump = 24;  // levels
  static constexpr size_t kFewColours = 32;
  static constexpr double kCrispShare = 0.025, kDitheredShare = 0.1;  // of all jumps
  static constexpr double kLeastDithered = 8;
  static constexpr int kLeastWhite = 250;
  static constexpr double kPaperShare = 0.04;      // of the pixels
  static constexpr double kCrispEndsOnPaper = 0.2;  // of the ends of its runs

  enum Level { kUnclipped, kBlack, kWhite };

  struct Runs {
    int64_t pixels = 0, ends = 0;
    int64_t crisp = 0;     // jumps beside one very colour
    int64_t dithered = 0;  // jumps beside greens within a level of each other
  };

  // A photograph's blown highlights and crushed shadows are flat too, but are small or fade out.
  bool is_paper(const Runs& runs) const {
    return runs.pixels >= kPaperShare * pixels_ && runs.crisp >= kCrispEndsOnPaper * runs.ends;
  }

  void add(const std::vector<Colour>& row) {
    for (size_t x = 0; x < row.size() && colours_.size() <= kFewColours; ++x) colours_.add(row[x]);
    const auto step = [&](size_t x) { return std::abs(green_of(row[x]) - green_of(row[x - 1])); };
    int equal = 0, level = 0;  // steps, up to the one before this
    for (size_t x = 1; x < row.size(); ++x) {
      const int size = step(x);
      const bool is_jump = size >= kJump, is_equal = row[x] == row[x - 1];
      jumps_ += is_jump;
      if (equal >= kRun || (is_jump && level >= kRun)) {
        Runs& runs = runs_of(row[x - 1]);
        runs.dithered += is_jump;
        runs.pixels += equal >= kRun;
        runs.crisp += equal >= kRun && is_jump;
        runs.ends += equal >= kRun && !is_equal;
      }
      equal = (equal + 1) * is_equal;
      level = (level + 1) * (size <= 1);
      if (x <= kRun) continue;
      const bool follows_a_jump = step(x - kRun) >= kJump;
      if (equal == kRun || (follows_a_jump && level == kRun)) {
        Runs& runs = runs_of(row[x]);
        runs.dithered += follows_a_jump;
        runs.crisp += equal == kRun && follows_a_jump;
        runs.ends += equal == kRun;
      }
    }
  }

  Runs& runs_of(Colour colour) {
    const int green = green_of(colour);
    return runs_[green >= kLeastWhite ? kWhite : green == 0 ? kBlack : kUnclipped];
  }

  const double pixels_;
  ColourSet colours_{kFewColours + 1};
  Runs runs_[3];
  int64_t jumps_ = 0;
};

}  // namespace tdnet::exact
