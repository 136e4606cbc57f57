// tdnet_kernels._native: checks array shapes, then runs the tile coder without the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "entropy/side_syntax.h"
#include "entropy/symbol_model.h"
#include "entropy/tile_coder.h"

namespace nb = nanobind;
using namespace nb::literals;
using namespace tdnet;

namespace {

template <class Value, class... Shape>
using Array = nb::ndarray<Value, Shape..., nb::c_contig, nb::device::cpu>;
using Symbols = Array<int16_t, nb::ndim<3>>;
// aligned, ranks, factors, ranges
using TuckerPart = std::optional<std::tuple<bool, std::array<int, 3>,
                                            std::array<Array<int16_t, nb::ndim<2>>, 3>,
                                            Array<int32_t, nb::shape<-1, 2>>>>;

Tile view_tile(const TileCoder& coder, const Symbols& symbols, int rate, const TuckerPart& part) {
  const size_t channels = coder.tables().channels;
  if (symbols.shape(2) != channels || std::max(symbols.shape(0), symbols.shape(1)) > kMaxTileSide) {
    throw std::invalid_argument("the symbols do not have the shape of a tile of this model");
  }
  Tile tile{static_cast<int>(symbols.shape(0)), static_cast<int>(symbols.shape(1)), rate,
            symbols.data()};
  if (!part) return tile;
  const auto& [aligned, ranks, factors, ranges] = *part;
  for (int mode = 0; mode < 3; ++mode) {
    const size_t size = symbols.shape(mode) - (mode == 2 ? coder.tables().base_channels : 0);
    if (factors[mode].shape(0) != size || factors[mode].shape(1) != size) {
      throw std::invalid_argument("a factor does not have the shape of its mode");
    }
    tile.factors[mode] = factors[mode].data();
    tile.ranks[mode] = ranks[mode];
  }
  tile.aligned = aligned;
  tile.chunks = static_cast<int>(std::min<size_t>(ranges.shape(0), kMaxChunks + 1));
  tile.ranges = ranges.data();
  return tile;
}

void construct(TileCoder* self, const std::map<std::string, Array<const int32_t>>& arrays,
               bool simd) {
  NamedTables tables;
  for (const auto& [name, array] : arrays) {
    tables[name] = {{array.shape_ptr(), array.shape_ptr() + array.ndim()},
                    {array.data(), array.data() + array.size()}};
  }
  new (self) TileCoder(tables, simd);
}

nb::bytes encode(const TileCoder& coder, Symbols symbols, int rate, const TuckerPart& part) {
  const Tile tile = view_tile(coder, symbols, rate, part);
  std::vector<uint8_t> stream;
  {
    nb::gil_scoped_release unlocked;
    stream = coder.encode(tile);
  }
  return nb::bytes(stream.data(), stream.size());
}

void decode(const TileCoder& coder,
            const std::vector<std::tuple<nb::bytes, Symbols, TuckerPart>>& jobs, int rate,
            bool means_only) {
  std::vector<std::tuple<const uint8_t*, size_t, Tile>> views;
  for (const auto& [stream, symbols, part] : jobs) {
    views.emplace_back(static_cast<const uint8_t*>(stream.data()), stream.size(),
                       view_tile(coder, symbols, rate, part));
  }
  nb::gil_scoped_release unlocked;
  for (const auto& [data, size, tile] : views) coder.decode(data, size, tile, means_only);
}

void choose_rounding(const TileCoder& coder, Symbols symbols, int rate, const TuckerPart& part,
                     Array<const int8_t, nb::ndim<3>> offsets, float price) {
  const Tile tile = view_tile(coder, symbols, rate, part);
  if (!std::equal(symbols.shape_ptr(), symbols.shape_ptr() + 3, offsets.shape_ptr())) {
    throw std::invalid_argument("the offsets do not have the shape of the symbols");
  }
  nb::gil_scoped_release unlocked;
  coder.choose_rounding(tile, offsets.data(), price);
}

void tally(const TileCoder& coder, Symbols symbols, int rate, const TuckerPart& part,
           Array<int64_t, nb::shape<2, kScaleBins, kFractionBins, kDecisions, 2>> counts) {
  const Tile tile = view_tile(coder, symbols, rate, part);
  nb::gil_scoped_release unlocked;
  coder.tally(tile, counts.data());
}

}  // namespace

NB_MODULE(_native, module) {
  nb::set_leak_warnings(false);  // a forked child never frees what it inherited
  nb::exception<DamagedStream>(module, "DamagedStreamError", PyExc_ValueError);
  module.def("has_simd", has_simd);
  // noconvert: a silent copy would take the decoder's output with it.
  nb::class_<TileCoder>(module, "TileCoder")
      .def("__init__", construct, "tables"_a, "simd"_a)
      .def("encode", encode, "symbols"_a.noconvert(), "rate"_a, "part"_a.none().noconvert())
      .def("decode", decode, "jobs"_a.noconvert(), "rate"_a, "means_only"_a)
      .def("choose_rounding", choose_rounding, "symbols"_a.noconvert(), "rate"_a,
           "part"_a.none().noconvert(), "offsets"_a.noconvert(), "price"_a)
      .def("tally", tally, "symbols"_a.noconvert(), "rate"_a, "part"_a.none().noconvert(),
           "counts"_a.noconvert());

  module.attr("ALIGNED_ONE") = kAlignedOne;
  module.attr("MAX_SLOPE") = kMaxSlope;
  module.attr("RANGE_UNIT") = kRangeUnit;
  module.attr("MAX_RANGE") = kMaxRange;
  module.attr("MAX_SYMBOL") = kMaxSymbol;
  module.attr("OFFSET_UNIT") = kOffsetUnit;
  module.attr("MAX_CHUNKS") = kMaxChunks;
  module.attr("TILE") = kMaxTileSide;
  module.attr("LANES") = kLanes;
  module.attr("STAGE") = kStage;
  module.attr("MAX_FEATURE") = kMaxFeature;
  module.attr("SCALE_ENTRIES") = kScaleEntries;
  module.attr("SCALE_ORIGIN") = kScaleOrigin;
  module.attr("SCALE_BINS") = kScaleBins;
  module.attr("FRACTION_BINS") = kFractionBins;
  module.attr("UNARY_STEPS") = kUnarySteps;
}
