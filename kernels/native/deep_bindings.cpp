// Checks array shapes, then runs the loops of deep pictures without the GIL.
#include "deep_bindings.h"

#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>

#include <stdexcept>

#include "simd/kernels.h"

namespace nb = nanobind;
using namespace nb::literals;
using namespace tdnet::deep;

namespace {

template <class... Traits>
using Packed = nb::ndarray<Traits..., nb::c_contig, nb::device::cpu>;

void require(bool holds) {
  if (!holds) throw std::invalid_argument("the arrays do not have the shapes of one picture");
}

template <class Value>
Table<Value> table_of(const Packed<const Value>& values) {
  require(values.size() <= 1 << 20);
  return {values.size() ? values.data() : nullptr, values.size() - 1.0f};
}

void write_shown(Packed<const float, nb::ndim<3>> signal, Packed<const float> light,
                 Packed<const float> gain, Packed<const uint8_t> levels, float peak,
                 Packed<uint8_t> shown, const std::string& instruction_set) {
  const size_t planes = signal.shape(2);
  require(signal.size() == shown.size() && levels.size() && (planes == 1 || planes == 3));
  const Showing showing{table_of(light), table_of(gain), table_of(levels), peak};
  const auto show = tdnet::kernels_named(instruction_set).show;
  const nb::gil_scoped_release unlocked;
  show(showing, signal.data(), signal.size() / planes, static_cast<int>(planes), shown.data());
}

Samples samples_at(const void* data, nb::dlpack::dtype type) {
  void* const first = const_cast<void*>(data);
  if (type == nb::dtype<float>()) return static_cast<float*>(first);
  if (type == nb::dtype<double>()) return static_cast<double*>(first);
  if (type == nb::dtype<uint16_t>()) return static_cast<uint16_t*>(first);
  if (type == nb::dtype<int16_t>()) return static_cast<int16_t*>(first);
  if (type.code == nb::dtype<float>().code && type.bits == 16) return static_cast<Half*>(first);
  throw std::invalid_argument("the samples are neither floats nor integers of 16 bits");
}

void write_converted(Packed<nb::ro> samples, std::array<float, 9> fields, Packed<> out,
                     const std::string& instruction_set) {
  require(samples.size() == out.size());
  const auto [scale, shift, lift, power, drop, start, span, least, most] = fields;
  const Samples from = samples_at(samples.data(), samples.dtype());
  const Samples to = samples_at(out.data(), out.dtype());
  const auto convert = tdnet::kernels_named(instruction_set).convert;
  const nb::gil_scoped_release unlocked;
  convert({scale, shift, lift, power, drop, start, span, least, most}, from, out.size(), to);
}

}  // namespace

void bind_deep(nb::module_& module) {
  const auto out = "out"_a.noconvert();  // a silent copy would take the result with it
  const auto set = "instruction_set"_a = tdnet::usable_kernels()[0]->name;
  module.def("write_shown", write_shown, "signal"_a, "light"_a, "gain"_a, "levels"_a, "peak"_a, out,
             set);
  module.def("write_converted", write_converted, "samples"_a, "conversion"_a, out, set);
}
