// A group's core back to detail. The twin of dequantize and reconstruct in tucker/layer.py.
//
// An aligned factor is nearly a choice of indices, so every product here skips zeros, and what
// comes out is nearly as sparse as the core. The paper's dense factors take the same road, slowly.
#pragma once

namespace tdnet::TDNET_SET {

// The orthonormal basis of a sent factor: U = K inverse(L'), with K its columns at unit length and
// L L' = K'K + ridge.
class Basis {
 public:
  Basis(const std::vector<int16_t>& factor, int size)
      : size_(size), pitch_(round_up(size, kBundle)), columns_(size * pitch_) {
    std::vector<double> columns = unit_columns(factor), gram = gram_matrix(columns);
    // Cholesky's steps, each of which also finishes a column and takes it out of the later ones.
    for (int j = 0; j < size; ++j) {
      double *column = &columns[j * size], *upper = &gram[j * size];
      const double inverse = 1 / std::sqrt(upper[j] + kRidge);
      for (int i = 0; i < size; ++i)
        columns_[j * pitch_ + i] = static_cast<float>(column[i] *= inverse);
      for (int k = j + 1; k < size; ++k) upper[k] *= inverse;
      for (int k = j + 1; k < size; ++k) {
        const double share = upper[k];
        if (share == 0) continue;
        for (int i = k; i < size; ++i) gram[k * size + i] -= share * upper[i];
        for (int i = 0; i < size; ++i) columns[k * size + i] -= share * column[i];
      }
    }
  }

  int pitch() const { return pitch_; }
  const float* column(int j) const { return &columns_[j * pitch_]; }

  struct Entry {
    int column;
    float weight;
  };

  std::vector<Entry> row(int i) const {
    std::vector<Entry> entries;
    for (int j = 0; j < size_; ++j) {
      if (std::abs(column(j)[i]) > kLeastEntry) entries.push_back({j, column(j)[i]});
    }
    return entries;
  }

 private:
  static constexpr double kRidge = 1e-4;
  static constexpr float kLeastEntry = 1e-9f;

  std::vector<double> unit_columns(const std::vector<int16_t>& factor) const {
    std::vector<double> columns(size_ * size_), squares(size_);
    for (int i = 0; i < size_; ++i) {
      for (int j = 0; j < size_; ++j) squares[j] += factor[i * size_ + j] * factor[i * size_ + j];
    }
    for (int i = 0; i < size_; ++i) {
      for (int j = 0; j < size_; ++j) {
        if (const int entry = factor[i * size_ + j])
          columns[j * size_ + i] = entry / std::sqrt(squares[j]);
      }
    }
    return columns;
  }

  // Only its upper triangle.
  std::vector<double> gram_matrix(const std::vector<double>& columns) const {
    std::vector<double> gram(size_ * size_);
    std::vector<int> used;
    for (int i = 0; i < size_; ++i) {
      used.clear();
      for (int j = 0; j < size_; ++j) {
        if (columns[j * size_ + i] == 0) continue;
        used.push_back(j);
        for (const int k : used)
          gram[k * size_ + j] += columns[k * size_ + i] * columns[j * size_ + i];
      }
    }
    return gram;
  }

  int size_, pitch_;
  Aligned<float> columns_;
};

// The variable-bits quantizer's levels: chunk m has 2^m, from its minimum up to its maximum, and
// with `at_maxima` one more that lies on it.
inline std::vector<float> quantizer_levels(const std::vector<int32_t>& ranges, bool at_maxima) {
  std::vector<float> levels;
  for (size_t chunk = 0; chunk < ranges.size() / 2; ++chunk) {
    const int count = 2 << chunk;
    const float low = static_cast<float>(ranges[2 * chunk]) / kRangeUnit;
    const float high = static_cast<float>(ranges[2 * chunk + 1]) / kRangeUnit;
    for (int k = 0; k < count; ++k) levels.push_back(low + (high - low) * k / count);
    if (at_maxima) levels.push_back(high);
  }
  return levels;
}

// Calls visit(index, value) for the values above `limit` in size. Zeros pad them to whole bundles.
template <class Visit>
TDNET_INLINE void each_above(const float* values, int count, float limit, Visit visit) {
  for (int first = 0; first < count; first += 64) {
    uint64_t found = 0;
    for (int i = 0; i < std::min(64, count - first); i += kWords) {
      found |= uint64_t{lanes_above(magnitude(load(values + first + i)), limit)} << i;
    }
    for (; found; found &= found - 1) {
      const int index = first + __builtin_ctzll(found);
      visit(index, values[index]);
    }
  }
}

TDNET_INLINE void add_scaled(float* sums, const float* values, int count, float weight) {
  for (int i = 0; i < count; i += kWords)
    store(sums + i, load(sums + i) + weight * load(values + i));
}

// The first `base` channels of the detail go round the decomposition. Values of at most
// `negligible` steps are left out.
inline SparseDetail expand_core(const SparseTile& tile, int base, bool levels_at_maxima,
                                float negligible) {
  const Basis down(tile.factors[0], tile.height), across(tile.factors[1], tile.width);
  const Basis deep(tile.factors[2], kDetailChannels - base);
  const std::vector<float> levels = quantizer_levels(tile.ranges, levels_at_maxima);
  const int depth = deep.pitch(), last_level = static_cast<int>(levels.size()) - 1;
  const SparseGrid& core = tile.detail;
  std::vector<std::vector<Basis::Entry>> columns;
  for (int x = 0; x < tile.width; ++x) columns.push_back(across.row(x));

  SparseDetail detail;
  detail.starts.push_back(0);
  auto append = [&](int channel, float value) {
    detail.channels.push_back(static_cast<uint8_t>(channel));
    detail.values.push_back(value);
  };
  Aligned<float> row(tile.width * depth), fibre(depth), channels(depth);
  uint64_t filled = 0;  // a bit for each column of `row` that is not all zero
  for (int y = 0; y < tile.height; ++y) {
    for (; filled; filled &= filled - 1)
      std::fill_n(&row[__builtin_ctzll(filled) * depth], depth, 0.0f);
    for (const auto [i, weight] : down.row(y)) {
      for (int j = 0, position = i * tile.width; j < tile.width; ++j, ++position) {
        for (int entry = core.starts[position]; entry < core.starts[position + 1]; ++entry) {
          if (core.channels[entry] < base) continue;
          filled |= uint64_t{1} << j;
          const int symbol = core.symbols[entry];
          const float level = levels[std::min(std::abs(symbol), last_level)];
          row[j * depth + core.channels[entry] - base] +=
              weight * std::copysign(level, static_cast<float>(symbol));
        }
      }
    }
    for (int x = 0, position = y * tile.width; x < tile.width; ++x, ++position) {
      for (int entry = core.starts[position]; entry < core.starts[position + 1]; ++entry) {
        if (core.channels[entry] >= base) break;
        append(core.channels[entry], core.symbols[entry]);
      }
      if (std::any_of(columns[x].begin(), columns[x].end(),
                      [&](auto entry) { return filled >> entry.column & 1; })) {
        std::fill(fibre.begin(), fibre.end(), 0.0f);
        std::fill(channels.begin(), channels.end(), 0.0f);
        for (const auto [j, weight] : columns[x])
          add_scaled(fibre.data(), &row[j * depth], depth, weight);
        each_above(fibre.data(), depth, negligible, [&](int k, float value) {
          add_scaled(channels.data(), deep.column(k), depth, value);
        });
        each_above(channels.data(), kDetailChannels - base, negligible,
                   [&](int c, float value) { append(base + c, value); });
      }
      detail.starts.push_back(static_cast<int>(detail.values.size()));
    }
  }
  return detail;
}

}  // namespace tdnet::TDNET_SET
