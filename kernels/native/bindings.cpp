// tdnet_kernels._native: checks array shapes, then runs the tile coder or the decoder without the
// GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <variant>

#include "decoder/decoding.h"
#include "deep_bindings.h"
#include "decoder/stage_limits.h"
#include "entropy/side_syntax.h"
#include "entropy/symbol_model.h"
#include "exact_bindings.h"
#include "measure_bindings.h"
#include "shared_source.h"  // CMake writes it

namespace nb = nanobind;
using namespace nb::literals;
using namespace tdnet;

namespace {

template <class Value, class... Shape>
using Array = nb::ndarray<Value, Shape..., nb::c_contig, nb::device::cpu>;
using Symbols = Array<int16_t, nb::ndim<3>>;
// aligned, ranks, factors, ranges
using TuckerPart =
    std::optional<std::tuple<bool, std::array<int, 3>, std::array<Array<int16_t, nb::ndim<2>>, 3>,
                             Array<int32_t, nb::shape<-1, 2>>>>;

// Each row of `values` is packed, as those of a tile are in a larger latent.
void write_rounded(const nb::ndarray<const float, nb::ndim<3>, nb::device::cpu>& values,
                   const Symbols& out) {
  bool fits = values.stride(2) == 1 && values.stride(1) == static_cast<int64_t>(values.shape(2));
  for (int axis = 0; axis < 3; ++axis) fits &= values.shape(axis) == out.shape(axis);
  if (!fits) throw std::invalid_argument("the values are not packed rows of the symbols' shape");
  const size_t run = values.shape(1) * values.shape(2);
  const nb::gil_scoped_release unlocked;
  for (size_t y = 0; y < values.shape(0); ++y)
    round_to_symbols(values.data() + static_cast<int64_t>(y) * values.stride(0), run,
                     out.data() + y * run);
}

Tile view_tile(const TileCoder& coder, const Symbols& symbols, int log_step,
               const TuckerPart& part) {
  const size_t channels = coder.tables().channels;
  if (symbols.shape(2) != channels || std::max(symbols.shape(0), symbols.shape(1)) > kMaxTileSide) {
    throw std::invalid_argument("the symbols do not have the shape of a tile of this model");
  }
  Tile tile{{static_cast<int>(symbols.shape(0)), static_cast<int>(symbols.shape(1)), log_step},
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

template <class Value>
NamedArrays<Value> views_of(const std::map<std::string, Array<const Value>>& arrays) {
  NamedArrays<Value> views;
  for (const auto& [name, array] : arrays) {
    views[name] = {{array.shape_ptr(), array.shape_ptr() + array.ndim()}, array.data()};
  }
  return views;
}

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const Kernels* kernels : usable_kernels()) names.emplace_back(kernels->name);
  return names;
}

void construct_coder(TileCoder* self, const std::map<std::string, Array<const int32_t>>& tables,
                     const std::string& instruction_set) {
  new (self) TileCoder(views_of(tables), kernels_named(instruction_set));
}

// The stream, and the size of its head.
std::tuple<nb::bytes, size_t> encode(const TileCoder& coder, Symbols symbols, int log_step,
                                     const TuckerPart& part) {
  const Tile tile = view_tile(coder, symbols, log_step, part);
  std::vector<uint8_t> stream;
  size_t head_size = 0;
  {
    nb::gil_scoped_release unlocked;
    stream = coder.encode(tile, &head_size);
  }
  return {nb::bytes(stream.data(), stream.size()), head_size};
}

// With a scale other than 0, only the means are parsed.
using Stream = std::tuple<nb::bytes, int>;

struct StreamView {
  explicit StreamView(const Stream& stream)
      : data(static_cast<const uint8_t*>(std::get<nb::bytes>(stream).data())),
        size(std::get<nb::bytes>(stream).size()),
        means_scale(std::get<int>(stream)) {}

  SparseTile parse(const TileCoder& coder, const TileShape& shape) const {
    return means_scale ? coder.parse_means(data, size, shape, means_scale)
                       : coder.parse(data, size, shape, false);
  }

  const uint8_t* data;
  size_t size;
  int means_scale;
};

void decode(const TileCoder& coder,
            const std::vector<std::tuple<Stream, Symbols, TuckerPart>>& jobs, int log_step) {
  std::vector<std::pair<StreamView, Tile>> views;
  for (const auto& [stream, symbols, part] : jobs) {
    views.emplace_back(StreamView(stream), view_tile(coder, symbols, log_step, part));
  }
  nb::gil_scoped_release unlocked;
  for (const auto& [stream, tile] : views) coder.fill(tile, stream.parse(coder, tile));
}

template <class Value>
nb::bytes bytes_of(const std::vector<Value>& values) {
  return nb::bytes(values.data(), values.size() * sizeof(Value));
}

// The arrays of a SparseTile: means, starts, channels, symbols, ranges and the three factors.
std::vector<nb::bytes> parse(const TileCoder& coder, const Stream& stream, int height, int width,
                             int rows, int log_step, int chunks, int aligned,
                             std::array<int, 3> ranks) {
  const StreamView view(stream);
  SparseTile tile;
  {
    nb::gil_scoped_release unlocked;
    tile = view.parse(
        coder,
        {height, width, log_step, chunks, aligned != 0, {ranks[0], ranks[1], ranks[2]}, rows});
  }
  return {bytes_of(tile.mean_blocks),     bytes_of(tile.detail.starts),
          bytes_of(tile.detail.channels), bytes_of(tile.detail.symbols),
          bytes_of(tile.ranges),          bytes_of(tile.factors[0]),
          bytes_of(tile.factors[1]),      bytes_of(tile.factors[2])};
}

void choose_rounding(const TileCoder& coder, Symbols symbols, int log_step, const TuckerPart& part,
                     Array<const int8_t, nb::ndim<3>> offsets, float price) {
  const Tile tile = view_tile(coder, symbols, log_step, part);
  if (!std::equal(symbols.shape_ptr(), symbols.shape_ptr() + 3, offsets.shape_ptr())) {
    throw std::invalid_argument("the offsets do not have the shape of the symbols");
  }
  nb::gil_scoped_release unlocked;
  coder.choose_rounding(tile, offsets.data(), price);
}

void position_bits(const TileCoder& coder, Symbols symbols, int log_step, const TuckerPart& part,
                   Array<float, nb::ndim<2>> bits) {
  const Tile tile = view_tile(coder, symbols, log_step, part);
  if (!std::equal(symbols.shape_ptr(), symbols.shape_ptr() + 2, bits.shape_ptr())) {
    throw std::invalid_argument("the bits do not have the shape of the tile");
  }
  nb::gil_scoped_release unlocked;
  coder.position_bits(tile, bits.data());
}

void tally(const TileCoder& coder, Symbols symbols, int log_step, const TuckerPart& part,
           Array<int64_t, nb::shape<2, kScaleBins, kFractionBins, kDecisions, 2>> counts) {
  const Tile tile = view_tile(coder, symbols, log_step, part);
  nb::gil_scoped_release unlocked;
  coder.tally(tile, counts.data());
}

void construct_weights(SynthesisWeights* self,
                       const std::map<std::string, Array<const float>>& arrays) {
  new (self) SynthesisWeights(views_of(arrays));
}

std::tuple<int64_t, double> limit_of_parse(const TileCoder& coder, Symbols symbols, int log_step) {
  const Limit limit = parse_limit(coder, view_tile(coder, symbols, log_step, {}));
  return {limit.operations, limit.seconds};
}

std::tuple<int64_t, double> limit_of_synthesis(const TileCoder& coder,
                                               const SynthesisWeights& weights, Symbols symbols) {
  const Limit limit = synthesis_limit(coder, weights, view_tile(coder, symbols, 0, {}));
  return {limit.operations, limit.seconds};
}

using Pixels = nb::ndarray<nb::shape<-1, -1, 3>, nb::c_contig, nb::device::cpu>;  // see Canvas
using Streams = std::vector<Stream>;
using Codes = std::map<size_t, std::tuple<Symbols, TuckerPart>>;

// A source is called without the GIL, so it holds views, and the Decoding holds what they show.
TileSource source_of(const TileCoder& coder, const Streams& streams) {
  std::vector<StreamView> views(streams.begin(), streams.end());
  return [&coder, views = std::move(views)](size_t number, const TileShape& shape) {
    if (number >= views.size()) throw std::invalid_argument("a tile has no stream");
    return views[number].parse(coder, shape);
  };
}

TileSource source_of(const TileCoder& coder, const Codes& codes) {
  std::map<size_t, Tile> views;
  for (const auto& [number, code] : codes) {
    views[number] = view_tile(coder, std::get<Symbols>(code), 0, std::get<TuckerPart>(code));
  }
  return [&coder, views = std::move(views)](size_t number, const TileShape& shape) {
    const auto found = views.find(number);
    if (found == views.end() || found->second.height != shape.height ||
        found->second.width != shape.width) {
      throw std::invalid_argument("a tile's code is missing or has the wrong size");
    }
    return coder.sparse(found->second);
  };
}

struct HeldDecoding : Decoding {
  using Decoding::Decoding;
  std::variant<Streams, Codes> tiles;
};

template <class Tiles>
void construct_decoding(HeldDecoding* self, const TileCoder& coder, const SynthesisWeights& weights,
                        Tiles tiles, std::array<int, 2> size, float step, int log_step,
                        std::tuple<int, bool, std::array<int, 3>, bool> group, Pixels pixels,
                        std::array<int, 2> corner, bool preview, int threads, LastPass last_pass) {
  const auto [chunks, aligned, ranks, levels_at_maxima] = group;
  const PictureShape shape{
      size[0],         size[1], step, log_step, chunks, aligned, {ranks[0], ranks[1], ranks[2]},
      levels_at_maxima};
  const auto [top, left] = corner;
  const auto end = [](int start, size_t count) {
    return static_cast<int>(std::min<int64_t>(start + static_cast<int64_t>(count), INT32_MAX));
  };
  const bool is_signal = pixels.dtype() == nb::dtype<float>();
  if (!is_signal && pixels.dtype() != nb::dtype<uint8_t>()) {
    throw std::invalid_argument("the pixels are neither uint8 nor float32");
  }
  const Canvas canvas{{left, top, end(left, pixels.shape(1)), end(top, pixels.shape(0))},
                      is_signal ? nullptr : static_cast<uint8_t*>(pixels.data()),
                      is_signal ? static_cast<float*>(pixels.data()) : nullptr, last_pass};
  new (self) HeldDecoding(coder, weights, shape, source_of(coder, tiles), canvas, preview, threads);
  self->tiles = std::move(tiles);
}

template <class Tiles>
void add_constructor(nb::class_<HeldDecoding>& decoding) {
  decoding.def("__init__", construct_decoding<Tiles>, "coder"_a, "weights"_a, "tiles"_a.noconvert(),
               "size"_a, "step"_a, "log_step"_a, "group"_a, "pixels"_a.noconvert(), "corner"_a,
               "preview"_a, "threads"_a, "last_pass"_a, nb::keep_alive<1, 2>(),
               nb::keep_alive<1, 3>(), nb::keep_alive<1, 9>());
}

void resize(Array<const uint8_t, nb::ndim<3>> source, Array<uint8_t, nb::shape<-1, -1, 3>> target) {
  const auto side = [](size_t count) {
    if (count < 1 || count > INT32_MAX / 4) throw std::invalid_argument("a side is out of range");
    return static_cast<int>(count);
  };
  const int planes = side(source.shape(2));
  if (planes != 1 && planes != 3) throw std::invalid_argument("it is neither grey nor RGB");
  const nb::gil_scoped_release unlocked;
  usable_kernels()[0]->resize({source.data(), side(source.shape(0)), side(source.shape(1)), planes},
                              {target.data(), side(target.shape(0)), side(target.shape(1)), 3});
}

}  // namespace

NB_MODULE(_native, module) {
  nb::set_leak_warnings(false);  // a forked child never frees what it inherited
  bind_exact(module);
  bind_deep(module);
  bind_measure(module);
  nb::exception<DamagedStream>(module, "DamagedStreamError", PyExc_ValueError);
  module.def("instruction_sets", instruction_sets);
  module.def("resize", resize, "source"_a, "target"_a.noconvert());
  module.def("write_rounded", write_rounded, "values"_a, "out"_a.noconvert());
  module.def("parse_limit", limit_of_parse, "coder"_a, "symbols"_a, "log_step"_a);
  module.def("synthesis_limit", limit_of_synthesis, "coder"_a, "weights"_a, "symbols"_a);
  // noconvert: a silent copy would take the decoder's output with it.
  nb::class_<TileCoder>(module, "TileCoder")
      .def("__init__", construct_coder, "tables"_a, "instruction_set"_a)
      .def("encode", encode, "symbols"_a.noconvert(), "log_step"_a, "part"_a.none().noconvert())
      .def("decode", decode, "jobs"_a.noconvert(), "log_step"_a)
      .def("parse", parse)
      .def("choose_rounding", choose_rounding, "symbols"_a.noconvert(), "log_step"_a,
           "part"_a.none().noconvert(), "offsets"_a.noconvert(), "price"_a)
      .def("position_bits", position_bits, "symbols"_a.noconvert(), "log_step"_a,
           "part"_a.none().noconvert(), "bits"_a.noconvert())
      .def("tally", tally, "symbols"_a.noconvert(), "log_step"_a, "part"_a.none().noconvert(),
           "counts"_a.noconvert());
  nb::class_<SynthesisWeights>(module, "SynthesisWeights")
      .def("__init__", construct_weights, "arrays"_a);
  nb::enum_<LastPass>(module, "LastPass")
      .value("TRANSFORM", LastPass::kTransform)
      .value("FILTER", LastPass::kFilter)
      .value("SMOOTHER", LastPass::kSmoother);
  nb::class_<HeldDecoding> decoding(module, "Decoding");
  add_constructor<Streams>(decoding);
  add_constructor<Codes>(decoding);
  decoding.def("useful_threads", &Decoding::useful_threads)
      .def("keep_to",
           [](HeldDecoding& self, const std::vector<std::array<int, 4>>& edges) {
             std::vector<Box> areas;
             for (const auto& box : edges) areas.push_back({box[0], box[1], box[2], box[3]});
             self.keep_to(areas);
           })
      .def("work", &Decoding::work, "tasks"_a, nb::call_guard<nb::gil_scoped_release>())
      .def("cancel", &Decoding::cancel)
      .def("seconds", [](const HeldDecoding& self) {
        const StageSeconds seconds = self.seconds();
        return std::tuple(seconds.parse, seconds.tucker, seconds.synthesis);
      });

  module.attr("SHARED_SOURCE") = kSharedSource;
  module.attr("FAULTS") = std::vector<std::string>(kFaultTexts, kFaultTexts + kFaults);
  module.attr("LIGHT_CHANNELS") = kLightChannels;
  module.attr("ALIGNED_ONE") = kAlignedOne;
  module.attr("MAX_SLOPE") = kMaxSlope;
  module.attr("RANGE_UNIT") = kRangeUnit;
  module.attr("MAX_RANGE") = kMaxRange;
  module.attr("MAX_SYMBOL") = kMaxSymbol;
  module.attr("MAX_MEANS_SCALE") = kMaxMeansScale;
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
