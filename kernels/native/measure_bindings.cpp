// Checks array shapes, then runs the loops of SSIMULACRA 2 without the GIL.
#include "measure_bindings.h"

#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>

#include "simd/kernels.h"

namespace nb = nanobind;
using namespace nb::literals;
using namespace tdnet::measure;

namespace {

template <class Value, nb::ssize_t... Shape>
using Packed = nb::ndarray<Value, nb::shape<Shape...>, nb::c_contig, nb::device::cpu>;

template <class Array>
Planes<typename Array::Scalar> planes_of(const Array& array) {
  const auto side = [&](int back) { return static_cast<int>(array.shape(array.ndim() - back)); };
  return {array.data(), side(2), side(1)};
}

template <class Value, class Other>
void require_blocks(Planes<Value> whole, int block, Planes<Other> blocks) {
  if (block < 1 || blocks.height != tdnet::divide_up(whole.height, block) ||
      blocks.width != tdnet::divide_up(whole.width, block)) {
    throw std::invalid_argument("the arrays do not have the shapes of one picture");
  }
}

void write_light(Packed<const uint8_t, -1, -1, 3> pixels, Packed<const float, 256> light,
                 Packed<float, 3, -1, -1> out) {
  const Planes<float> planes = planes_of(out);
  const auto side = [&](int axis) { return static_cast<int>(pixels.shape(axis)); };
  require_blocks(Planes<const uint8_t>{pixels.data(), side(0), side(1)}, 1, planes);
  const nb::gil_scoped_release unlocked;
  const uint8_t* level = pixels.data();
  for (size_t i = 0, area = planes.area(); i < area; ++i) {
    for (int p = 0; p < 3; ++p) planes.first[p * area + i] = light.data()[*level++];
  }
}

void write_xyb(Packed<float, 3, -1, -1> planes, Affine cones, Affine xyb,
               Packed<float, 3, -1, -1> half, const std::string& instruction_set) {
  require_blocks(planes_of(planes), 2, planes_of(half));
  const auto to_xyb = tdnet::kernels_named(instruction_set).to_xyb;
  const nb::gil_scoped_release unlocked;
  to_xyb({cones, xyb}, planes_of(planes), planes_of(half));
}

void write_error_sums(Packed<const float, -1, -1> original, Packed<const float, -1, -1> decoded,
                      std::array<float, kTaps> window, std::array<float, 2> floors, int block,
                      Packed<float, kSums, -1, -1> out, const std::string& instruction_set) {
  require_blocks(planes_of(original), 1, planes_of(decoded));
  require_blocks(planes_of(original), block, planes_of(out));
  const auto compare = tdnet::kernels_named(instruction_set).compare_planes;
  const Comparison how{window, floors[0], floors[1], block};
  const nb::gil_scoped_release unlocked;
  compare(how, planes_of(original), decoded.data(), planes_of(out));
}

}  // namespace

void bind_measure(nb::module_& module) {
  const auto out = "out"_a.noconvert();  // a silent copy would take the result with it
  const auto set = "instruction_set"_a = tdnet::usable_kernels()[0]->name;
  module.def("write_light", write_light, "pixels"_a, "light"_a, out);
  module.def("write_xyb", write_xyb, "planes"_a.noconvert(), "cones"_a, "xyb"_a, out, set);
  module.def("write_error_sums", write_error_sums, "original"_a, "decoded"_a, "window"_a,
             "floors"_a, "block"_a, out, set);
}
