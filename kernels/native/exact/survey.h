// Whether some rows of a picture bear the marks of drawing.
//
// The chief mark is a jump right beside a level run, since lenses and sensors blur that. Smooth
// letters on a gradient have few of those, but their rows have jumps and level steps, and no others.
#pragma once

#include "picture.h"
#include "search.h"

namespace tdnet::exact {

class Survey {
 public:
  explicit Survey(const Picture& rows) : pixels_(double{1} * rows.height * rows.width) {
    std::vector<Colour> row(rows.width);
    for (int y = 0; y < rows.height; ++y) {
      rows.read_colours(y, row.data());
      add(row);
      add_writing(row);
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
           all.dithered > std::max(kDitheredShare * jumps_, kLeastDithered) ||
           strokes_ > std::max(kStrokeShare * jumps_, kLeastStrokes);
  }

 private:
  static constexpr int kRun = 3;    // steps between neighbours
  static constexpr int kJump = 24;  // levels
  static constexpr size_t kFewColours = 32;
  static constexpr double kCrispShare = 0.025, kDitheredShare = 0.1;  // of all jumps
  static constexpr double kLeastDithered = 8;
  static constexpr int kLevel = 2, kStroke = 16;  // levels: the most of dither, the least of a letter
  static constexpr int kStrokesForEachSoft = 12;
  static constexpr double kStrokeShare = 0.4, kLeastStrokes = 40;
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

  // A soft step is one that is neither level nor within two pixels of a stroke's.
  void add_writing(const std::vector<Colour>& row) {
    const int count = static_cast<int>(row.size()) - 1;
    std::vector<uint8_t> sizes(count + 4);
    steps(row.data(), row.data() + 1, count, &sizes[2]);
    int level = 0, grain = 0, soft = 0, strokes = 0;
    for (int x = 0; x < count; ++x) {
      const uint8_t* near = &sizes[x];
      const uint8_t around = std::max(std::max(near[0], near[1]), std::max(near[3], near[4]));
      level += near[2] <= kLevel;
      grain += (near[2] > 0) & (near[2] <= kLevel);
      strokes += near[2] >= kStroke;
      soft += (near[2] > kLevel) & (std::max(around, near[2]) < kStroke);
    }
    const bool is_dithered = 6 * level > count && 12 * grain > level;
    if (is_dithered) strokes_ += std::max(strokes - kStrokesForEachSoft * soft, 0);
  }

  Runs& runs_of(Colour colour) {
    const int green = green_of(colour);
    return runs_[green >= kLeastWhite ? kWhite : green == 0 ? kBlack : kUnclipped];
  }

  const double pixels_;
  ColourSet colours_{kFewColours + 1};
  Runs runs_[3];
  int64_t jumps_ = 0, strokes_ = 0;
};

// Red and blue may be a level from green, as lossy WebP and video leave them.
inline bool is_grey(const Picture& picture) {
  std::vector<Colour> row(picture.width);
  for (int y = 0; y < picture.height; ++y) {
    picture.read_colours(y, row.data());
    int tinted = 0;
    for (const Colour colour : row) {
      const Colour green = green_of(colour);
      tinted |= ((colour & 255) - green + 1 > 2) | ((colour >> 16) - green + 1 > 2);
    }
    if (tinted) return false;
  }
  return true;
}

}  // namespace tdnet::exact
