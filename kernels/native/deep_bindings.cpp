// Checks array shapes, then runs the loops of deep pictures without the GIL.
#include "deep_bindings.h"

#include <nanobind/ndarray.h>

#include <stdexcept>

#include "deep/showing.h"

namespace nb = nanobind;
using namespace nb::literals;
using namespace tdnet::deep;

namespace {

template <class Value, size_t kAxes = 1>
using Packed = nb::ndarray<Value, nb::ndim<kAxes>, nb::c_contig, nb::device::cpu>;

void require(bool holds) {
  if (!holds) throw std::invalid_argument("the arrays do not have the shapes of one picture");
}

template <class Value>
Table<Value> table_of(const Packed<const Value>& values) {
  require(values.size() <= 1 << 20);
  return {values.size() ? values.data() : nullptr, values.size() - 1.0f};
}

void write_looked_up(Packed<const float, 3> signal, Packed<const uint8_t> levels,
                     Packed<uint8_t, 3> shown) {
  require(signal.size() == shown.size() && levels.size());
  const auto table = table_of(levels);
  const nb::gil_scoped_release unlocked;
  look_up(signal.data(), signal.size(), table, shown.data());
}

void write_tone_mapped(Packed<const float, 3> signal, Packed<const float> light,
                       Packed<const float> gain, Packed<const uint8_t> levels, float peak,
                       Packed<uint8_t, 3> shown) {
  const size_t planes = signal.shape(2);
  require(signal.size() == shown.size() && light.size() && levels.size());
  require(planes == 1 || planes == 3);
  const ToneMap map{table_of(light), table_of(gain), table_of(levels), peak};
  const auto apply = planes == 1 ? &ToneMap::apply<1> : &ToneMap::apply<3>;
  const nb::gil_scoped_release unlocked;
  (map.*apply)(signal.data(), signal.size() / planes, shown.data());
}

}  // namespace

void bind_deep(nb::module_& module) {
  const auto out = "out"_a.noconvert();  // a silent copy would take the result with it
  module.def("write_looked_up", write_looked_up, "signal"_a, "levels"_a, out);
  module.def("write_tone_mapped", write_tone_mapped, "signal"_a, "light"_a, "gain"_a, "levels"_a,
             "peak"_a, out);
}
