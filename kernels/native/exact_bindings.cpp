// Checks array shapes, then runs the loops of the exact layer without the GIL.
#include "exact_bindings.h"

#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>

#include <stdexcept>

#include "exact/blend.h"
#include "exact/fill.h"
#include "exact/floor.h"
#include "exact/search.h"
#include "exact/survey.h"

namespace nb = nanobind;
using namespace nb::literals;
using namespace tdnet::exact;

namespace {

using Pixels = nb::ndarray<const uint8_t, nb::ndim<3>, nb::device::cpu>;  // with any strides
template <class Value, size_t kAxes = 2>
using Packed = nb::ndarray<Value, nb::ndim<kAxes>, nb::c_contig, nb::device::cpu>;
using Unlocked = nb::gil_scoped_release;

void require(bool holds) {
  if (!holds) throw std::invalid_argument("the arrays do not have the shapes of one picture");
}

template <class First, class Second>
void require_one_size(const First& first, const Second& second) {
  require(first.shape(0) == second.shape(0) && first.shape(1) == second.shape(1));
}

Picture picture_of(const Pixels& pixels) {
  const size_t height = pixels.shape(0), width = pixels.shape(1), planes = pixels.shape(2);
  require((planes == 1 || planes == 3) && std::max(height, width) <= INT32_MAX / 2);
  return {pixels.data(),           static_cast<int>(height), static_cast<int>(width),
          static_cast<int>(planes), pixels.stride(0),         pixels.stride(1),
          pixels.stride(2)};
}

bool finds_graphics(const Pixels& rows) { return Survey(picture_of(rows)).finds_graphics(); }

bool all_grey(const Pixels& pixels) { return is_grey(picture_of(pixels)); }

double lossless_bytes(const Pixels& pixels, const std::optional<Pixels>& alpha, double enough,
                      bool expects_copies) {
  require(pixels.shape(0) * pixels.shape(1) <= size_t{1} << kPlaceBits);
  if (alpha) require_one_size(pixels, *alpha);
  const Picture picture = picture_of(pixels), opacity = alpha ? picture_of(*alpha) : picture;
  const Unlocked unlocked;
  return LosslessEstimate(picture, alpha ? &opacity : nullptr, expects_copies).bytes(enough);
}

void write_colours(const Pixels& pixels, Packed<Colour> colours) {
  require_one_size(pixels, colours);
  const Picture picture = picture_of(pixels);
  const Unlocked unlocked;
  for (int y = 0; y < picture.height; ++y) {
    picture.read_colours(y, colours.data() + y * colours.shape(1));
  }
}

void write_steps(Packed<const Colour> colours, Packed<uint8_t> down, Packed<uint8_t> across) {
  const size_t height = colours.shape(0), width = colours.shape(1);
  require(down.shape(0) + 1 == height && down.shape(1) == width);
  require(across.shape(0) == height && across.shape(1) + 1 == width);
  const Unlocked unlocked;
  steps(colours.data(), colours.data() + width, down.size(), down.data());
  for (size_t y = 0; y < height; ++y) {
    const Colour* row = colours.data() + y * width;
    steps(row, row + 1, width - 1, across.data() + y * (width - 1));
  }
}

void write_is_among(Packed<const Colour> colours, Packed<const Colour, 1> wanted,
                    Packed<bool> found) {
  require_one_size(colours, found);
  const Unlocked unlocked;
  ColourSet set(wanted.size());
  for (size_t i = 0; i < wanted.size(); ++i) set.add(wanted(i));
  is_among(colours.data(), colours.size(), set, found.data());
}

void write_novelty(Packed<const Colour> colours, Packed<const bool> starts, Packed<float> novelty) {
  require_one_size(colours, starts);
  require_one_size(colours, novelty);
  const Unlocked unlocked;
  const auto counts = patch_counts(colours.data(), starts.data(), starts.size(), starts.shape(1));
  auto count = counts.begin();
  for (size_t i = 0; i < starts.size(); ++i) {
    novelty.data()[i] = starts.data()[i] ? 1.0f / *count++ : 0;
  }
}

void write_best_shares(Packed<const float> gains, int rounds, Packed<float> shares) {
  require_one_size(gains, shares);
  const Unlocked unlocked;
  best_shares(gains.data(), gains.shape(0), gains.shape(1), rounds, shares.data());
}

void write_filled(const Pixels& pixels, Packed<const bool> known, Packed<uint8_t, 3> filled) {
  require_one_size(pixels, known);
  require_one_size(pixels, filled);
  require(pixels.shape(2) == filled.shape(2));
  const Picture picture = picture_of(pixels);
  const Unlocked unlocked;
  fill(picture, known.data(), filled.data());
}

using Rgba = nb::ndarray<const uint8_t, nb::shape<-1, -1, 4>, nb::device::cpu>;
using Canvas = nb::ndarray<uint8_t, nb::ndim<3>, nb::device::cpu>;  // RGB or grey

// Rows may lie apart, as those of a crop do.
template <class Array>
void require_packed_rows(const Array& array) {
  const int64_t planes = array.shape(2);
  require(array.stride(2) == 1 && (array.shape(1) == 1 || array.stride(1) == planes));
}

std::pair<size_t, size_t> tally_alpha(const Rgba& piece, Packed<bool> see_through) {
  require_packed_rows(piece);
  const size_t height = piece.shape(0), width = piece.shape(1);
  require(see_through.shape(0) == (height + kSquare - 1) / kSquare &&
          see_through.shape(1) == (width + kSquare - 1) / kSquare);
  const Unlocked unlocked;
  AlphaTally tally;
  for (size_t y = 0; y < height; ++y) {
    tally.add_row(&piece(y, 0, 0), width, &see_through(y / kSquare, 0));
  }
  return {tally.clear, tally.opaque};
}

void blend_over(const Rgba& piece, Canvas canvas) {
  require_one_size(piece, canvas);
  require_packed_rows(piece);
  const size_t width = piece.shape(1), planes = canvas.shape(2), pitch = canvas.stride(1);
  require(planes == 1 || (planes == 3 && canvas.stride(2) == 1));
  const Unlocked unlocked;
  for (size_t y = 0; y < piece.shape(0); ++y) {
    if (planes == 3 && pitch == 3) {
      blend_row(&piece(y, 0, 0), width, &canvas(y, 0, 0));
    } else {
      blend_row(&piece(y, 0, 0), width, planes, pitch, &canvas(y, 0, 0));
    }
  }
}

}  // namespace

void bind_exact(nb::module_& module) {
  const auto out = "out"_a.noconvert();  // a silent copy would take the result with it
  module.def("finds_graphics", finds_graphics, "rows"_a);
  module.def("is_grey", all_grey, "pixels"_a);
  module.def("lossless_bytes", lossless_bytes, "pixels"_a, "alpha"_a.none(), "enough"_a,
             "expects_copies"_a);
  module.def("write_colours", write_colours, "pixels"_a, out);
  module.def("write_steps", write_steps, "colours"_a, "down"_a.noconvert(), "across"_a.noconvert());
  module.def("write_is_among", write_is_among, "colours"_a, "wanted"_a, out);
  module.def("write_novelty", write_novelty, "colours"_a, "starts"_a, out);
  module.def("write_best_shares", write_best_shares, "gains"_a, "rounds"_a, out);
  module.def("write_filled", write_filled, "pixels"_a, "known"_a, out);
  module.def("tally_alpha", tally_alpha, "piece"_a, out);
  module.def("blend_over", blend_over, "piece"_a, out);
}
