// The whole synthesis of a strip of positions, a row at a time, so that it all stays in cache.
//
// Each pixel's sums are made in the same order wherever its strip begins. So regions, and any
// number of threads, give the very same bytes.
#pragma once

#include "float_ops.h"
// The rest build on each other, in this order.
#include "convolutions.h"
#include "mean_planes.h"
#include "step_map.h"
#include "sparse_transform.h"
#include "light_filter.h"
#include "edge_smoother.h"
#include "pixels.h"

namespace tdnet::TDNET_SET {

inline void synthesise_strip(const SynthesisWeights& weights, const Latent& latent,
                             const Step& step, const Box& strip, const Canvas& canvas,
                             RowsLeft& rows_left) {
  const Box filtered = strip.grown(step.margin()).overlap(latent.grid());
  const Box area = filtered.grown(kDetailReach), wanted = canvas.box.overlap(strip.times(kStride));
  const Planes means = mean_planes(weights, latent, step, filtered.grown(kPlaneReach));
  StepMap map(weights, means, latent.grid(), area, step);
  SparseTransform transform(weights, latent, means, area);
  LightFilter filter(weights, latent.grid(), filtered, step);
  PositionRow hints(area.width(), weights.mix.output_bundles()), hints_above = hints;
  std::optional<EdgeSmoother> smoother;
  if (step.margin()) smoother.emplace(weights.smoother, latent.grid(), strip, step);

  // Each pass trails the one that feeds it by as many rows as it looks ahead.
  for (int row = 0;; ++row) {
    const int corrected = filtered.top + row - 4, finished = corrected - step.margin();
    if (finished >= strip.top && !rows_left.take_first()) break;
    if (corrected < filtered.bottom) {
      std::swap(hints, hints_above);
      map.start_row(area.top + row, hints);
      transform.add_row(area.top + row, map, filter.cells());
      if (step.trust > 0 && row >= 2) filter.respond(row - 2, hints_above, hints);
      if (step.trust > 0 && row >= 3) filter.gate(row - 3);
      for (int n = 0; smoother && row >= 4 && n < filtered.width(); n += kChunk)
        smoother->take(filter.correct(row - 4, n), corrected, filtered.left + n);
    }
    if (finished < strip.top) continue;
    if (smoother) smoother->smooth(finished);
    for (int n = 0; n < strip.width(); n += kChunk) {
      const int left = strip.left + n;
      const Box chunk = Box{left, finished, left + kChunk, finished + 1}.times(kStride);
      if (!canvas.signal) fetch_for_writing(wanted.overlap(chunk), canvas);
      const Bundles cells = smoother ? smoother->chunk_from(n) : filter.correct(row - 4, n);
      if (canvas.signal) {
        write_signal_chunk(cells, step.size, chunk, wanted, canvas);
      } else {
        write_chunk(cells, 255 * step.size, chunk, wanted, canvas);
      }
    }
  }
}

// One pixel a position, from the mean planes alone.
inline void preview_strip(const SynthesisWeights& weights, const Latent& latent, const Step& step,
                          const Box& strip, const Canvas& canvas) {
  const Planes means = mean_planes(weights, latent, step, strip);
  for (int y = strip.top; y < strip.bottom; ++y) {
    for (int x = strip.left; x < strip.right; x += kWords) {
      const int count = std::min(kWords, strip.right - x);
      if (canvas.signal) {
        float samples[3 * kWords];
        store_signal(samples, means.at(0, y, x), means.area(), step.size / kStride);
        std::copy_n(samples, 3 * count, canvas.signal + canvas.index(y, x));
        continue;
      }
      uint32_t pixels[kWords];
      store(pixels, packed_pixels(means.at(0, y, x), means.area(), 255 * step.size / kStride));
      for (int i = 0; i < count; ++i) std::memcpy(canvas.at(y, x + i), &pixels[i], 3);
    }
  }
}

}  // namespace tdnet::TDNET_SET
