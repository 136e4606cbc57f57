// What the symbols so far have added to the sums of the positions that are still to come.
#pragma once

namespace tdnet::TDNET_SET {

// Two rows are enough: a position's sums are taken out before it adds to those two rows below it.
// What is added beside the grid is never read.
class PendingSums {
 public:
  PendingSums(const ContextTables& net, int linear_runs)
      : net_(net),
        summary_runs_(net.summary_units / kRun),
        linear_(linear_runs * kArea),
        summaries_(summary_runs_ * kArea) {}

  static size_t place(int y, int x) { return (y & 1) * kPitch + 1 + x; }

  LinearSums& linear(size_t run, size_t place) { return linear_[run * kArea + place]; }
  int32_t* summary(size_t run, size_t place) { return summaries_[run * kArea + place].units; }

  // Adds a position's symbols to the six whose neighbour it is. They are padded, and not none.
  __attribute__((noinline)) void spread(const Entries& own, size_t here, size_t below) {
    const size_t count = own.count, width = net_.width;
    const auto magnitudes = [&](int) { return own.magnitudes; };
    for (size_t run = 0; run < summary_runs_; ++run) {
      UnitSums *row = &summaries_[run * kArea + here], *next = &summaries_[run * kArea + below];
      const auto* weights = &net_.summary[run * 2 * width];
      add_lines(
          {row[1].units, next->units, next[1].units, next[-1].units, row[2].units, row->units},
          count, magnitudes,
          [&](size_t entry) { return weights[own.signed_channels[entry]].data(); });
    }

    // Those past the band have only zeros for weights, so any of them serves as padding.
    size_t in_band = count;
    if (!net_.same_channel_scale.empty()) {
      for (size_t entry = 0; entry < count; ++entry) {
        const size_t channel = static_cast<uint16_t>(own.channels[entry]);
        const auto [west, north, north_west, north_east] = products(channel, own.magnitudes[entry]);
        LinearSums *row = &linear(channel / kRun, here), *next = &linear(channel / kRun, below);
        add(row[1].scales[channel % kRun], west);
        add(next->scales[channel % kRun], north);
        add(next[1].scales[channel % kRun], north_west);
        add(next[-1].scales[channel % kRun], north_east);
        in_band -= channel >= net_.band ? 1 : 0;
      }
    }
    if (!in_band) return;
    const auto add_near = [&](const NearTable& table, const int16_t* factors, auto sums) {
      for (size_t run = 0; run < table.runs; ++run) {
        LinearSums *row = &linear(run, here), *next = &linear(run, below);
        const auto* weights = &table.weights[run * width];
        add_lines(
            {row[1].*sums, next->*sums, next[1].*sums, next[-1].*sums}, in_band,
            [=](int) { return factors; },
            [&](size_t entry) { return weights[own.channels[entry]].data(); });
      }
    };
    add_near(net_.near_mean, own.values, &LinearSums::means);
    add_near(net_.near_scale, own.magnitudes, &LinearSums::scales);
  }

  // Adds the magnitudes of the same symbols to one position, as those of a neighbour that it lacks.
  __attribute__((noinline)) void lend(const Entries& own, size_t place, size_t neighbour) {
    const auto add_to = [&](int32_t* sums, const auto* weights) {
      add_lines(
          {sums}, own.count, [&](int) { return own.magnitudes; },
          [&](size_t entry) { return &weights[own.channels[entry]][neighbour]; });
    };
    for (size_t run = 0; run < summary_runs_; ++run) {
      add_to(summary(run, place), &net_.borrowed_summary[run * net_.width]);
    }
    if (neighbour >= kNear) return;
    for (size_t run = 0; run < net_.near_scale.runs; ++run) {
      add_to(linear(run, place).scales, &net_.near_scale.weights[run * net_.width]);
    }
    for (size_t entry = 0; !net_.same_channel_scale.empty() && entry < own.count; ++entry) {
      const size_t channel = own.channels[entry];
      add(linear(channel / kRun, place).scales[channel % kRun],
          products(channel, own.magnitudes[entry])[neighbour]);
    }
  }

 private:
  static constexpr size_t kPitch = 1 + kMaxTileSide + 2, kArea = 2 * kPitch;

  static TDNET_INLINE void add(int32_t& sum, int32_t product) {
    sum = static_cast<int32_t>(static_cast<uint32_t>(sum) + product);
  }

  TDNET_INLINE std::array<int32_t, kNear> products(size_t channel, int magnitude) const {
    const auto& weights = net_.same_channel_scale[channel];
    return {weights[0] * magnitude, weights[1] * magnitude, weights[2] * magnitude,
            weights[3] * magnitude};
  }

  const ContextTables& net_;
  const size_t summary_runs_;
  Aligned<LinearSums> linear_;  // [run][row][column]
  Aligned<UnitSums> summaries_;
};

}  // namespace tdnet::TDNET_SET
