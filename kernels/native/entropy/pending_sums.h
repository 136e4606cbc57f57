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

  LinearSums& linear(int run, int y, int x) { return linear_[run * kArea + place(y, x)]; }
  UnitSums& summary(int run, int y, int x) { return summaries_[run * kArea + place(y, x)]; }

  // The functions below are for this position.
  TDNET_INLINE void move_to(int y, int x) {
    summary_here_ = &summary(0, y, x);
    summary_below_ = &summary(0, y + 1, x);
    linear_here_ = &linear(0, y, x);
    linear_below_ = &linear(0, y + 1, x);
  }

  // Adds its symbols to the six positions whose neighbour it is. There is at least one.
  __attribute__((noinline)) void spread(const Entry* first, const Entry* end) {
    for (size_t run = 0; run < summary_runs_; ++run) {
      UnitSums *here = summary_here_ + run * kArea, *below = summary_below_ + run * kArea;
      UnitSums* const reached[kNeighbours] = {here + 1,  below,    below + 1,
                                              below - 1, here + 2, here};
      const char* weights = reinterpret_cast<const char*>(&net_.summary[run * net_.width]);
      add_entries<kNeighbours>(
          first, end, [&](int n) { return targets_in(*reached[n]); },
          [](const Entry& entry) { return entry.magnitude_twice; },
          [=](const Entry& entry, int n) -> auto& {
            if (n < kNear) return reinterpret_cast<const Line*>(weights + entry.summary_by_sign)[n];
            return reinterpret_cast<const SummaryWeights*>(weights + entry.summary)
                ->magnitude_only[n];
          });
    }
    each_near_run(first, end, [&](ptrdiff_t run, const Entry* from, const Entry* to) {
      LinearSums *here = linear_here_ + run * kArea, *below = linear_below_ + run * kArea;
      LinearSums* const reached[kNear] = {here + 1, below, below + 1, below - 1};
      add_entries<kNear * kLines>(
          from, to, [&](int i) { return targets_in(*reached[i / kLines], i % kLines); },
          [](const Entry& entry) { return entry.value_and_magnitude; },
          [&](const Entry& entry, int i) -> auto& {
            return near_weights(entry, run)[i / kLines].lines[i % kLines];
          });
    });
  }

  // Adds the magnitudes that a neighbour outside the grid has borrowed. There is at least one.
  void add_borrowed(size_t neighbour, const Entry* first, const Entry* end) {
    for (size_t run = 0; run < summary_runs_; ++run) {
      const SummaryWeights* weights = &net_.summary[run * net_.width];
      add_entries<1>(
          first, end, [&](int) { return targets_in(summary_here_[run * kArea]); },
          [](const Entry& entry) { return entry.magnitude_twice; },
          [=](const Entry& entry, int) -> auto& {
            return weights[entry.channel].magnitude_only[neighbour];
          });
    }
    if (neighbour >= kNear) return;
    each_near_run(first, end, [&](ptrdiff_t run, const Entry* from, const Entry* to) {
      add_entries<kLines>(
          from, to, [&](int i) { return targets_in(linear_here_[run * kArea], i); },
          [](const Entry& entry) { return entry.magnitude_twice << 16; },
          [&](const Entry& entry, int i) -> auto& {
            return near_weights(entry, run)[neighbour].lines[i];
          });
    });
  }

  TDNET_INLINE void take_summary(size_t run, int32_t* units) {
    take(units, summary_here_[run * kArea].units);
  }

  TDNET_INLINE void take_linear(size_t run, LinearSums& sums) {
    take(sums.means, linear_here_[run * kArea].means);
    take(sums.scales, linear_here_[run * kArea].scales);
  }

 private:
  static constexpr size_t kPitch = 1 + kMaxTileSide + 2, kArea = 2 * kPitch;
  static constexpr int kLines = kRun / kLanes;
  static_assert(kMaxTileSide % kSidePositions == 0);

  static size_t place(int y, int x) { return (y & 1) * kPitch + 1 + x; }

  TDNET_INLINE const NearWeights& near_weights(const Entry& entry, ptrdiff_t run) const {
    return net_.near[entry.near_origin + run];
  }

  // Calls visit(run, from, to) with the entries that reach each run, if any do.
  template <class Visit>
  TDNET_INLINE void each_near_run(const Entry* first, const Entry* end, Visit visit) const {
    const NearRuns *runs = net_.near_runs.data(), &last = runs[end[-1].channel];
    for (int run = runs[first->channel].first; run < last.end; ++run) {
      while (runs[first->channel].end <= run) ++first;
      const Entry* to = end;
      while (to > first && runs[to[-1].channel].first > run) --to;
      if (to > first) visit(run, first, to);
    }
  }

  const ContextTables& net_;
  const size_t summary_runs_;
  Aligned<LinearSums> linear_;  // [run][row][column]
  Aligned<UnitSums> summaries_;
  LinearSums *linear_here_ = nullptr, *linear_below_ = nullptr;
  UnitSums *summary_here_ = nullptr, *summary_below_ = nullptr;
};

}  // namespace tdnet::TDNET_SET
