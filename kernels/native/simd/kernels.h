// The inner loops, of which there is one copy for each instruction set, all from the same source.
#pragma once

#include <tuple>

#include "../deep/tables.h"
#include "../entropy/cabac.h"
#include "../measure/arguments.h"
#include "../synthesis/latent.h"
#include "../synthesis/rows_left.h"

namespace tdnet {

// Its rows are packed.
template <class Byte>
struct BytePicture {
  Byte* pixels;
  int height, width, planes;
};

struct Kernels {
  template <class Coder>
  using CodeGrid = SparseGrid (*)(Coder&, const Tables&, const ContextTables&, const Grid&,
                                  const Gaps&);

  template <class Coder>
  SparseGrid code_grid(Coder& coder, const Tables& shared, const ContextTables& net,
                       const Grid& grid, const Gaps& gaps) const {
    return std::get<CodeGrid<Coder>>(grid_coders)(coder, shared, net, grid, gaps);
  }

  const char* name;
  // entropy/context_model.h
  std::tuple<CodeGrid<Encoder>, CodeGrid<Decoder>, CodeGrid<DryRun>, CodeGrid<Trace>> grid_coders;
  // synthesis/tucker.h and strip.h
  SparseDetail (*expand_core)(const SparseTile&, int base, bool levels_at_maxima, float negligible);
  void (*synthesise_strip)(const SynthesisWeights&, const Latent&, const Step&, const Box& strip,
                           const Canvas&, RowsLeft&);
  void (*preview_strip)(const SynthesisWeights&, const Latent&, const Step&, const Box& strip,
                        const Canvas&);
  // resize/bilinear.h. The source is grey or RGB, and the target is RGB.
  void (*resize)(const BytePicture<const uint8_t>& source, const BytePicture<uint8_t>& target);
  // deep/showing.h and values.h
  void (*show)(const deep::Showing&, const float* signal, size_t pixels, int planes, uint8_t* shown);
  void (*convert)(const deep::Conversion&, deep::Samples from, size_t count, deep::Samples to);
  // measure/ssimulacra2.h
  void (*to_xyb)(measure::Colours, measure::Planes<float>, measure::Planes<float> half);
  void (*compare_planes)(const measure::Comparison&, measure::Planes<const float> original,
                         const float* decoded, measure::Planes<float> sums);
  // synthesis/float_ops.h
  float (*multiply_flat_out)(int64_t multiplications, float factor);
};

// Those that this processor runs, fastest first.
std::vector<const Kernels*> usable_kernels();

// Throws std::invalid_argument unless it is one of those.
const Kernels& kernels_named(const std::string& name);

}  // namespace tdnet
