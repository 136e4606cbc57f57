// Feeds the whole native decoder damaged models and damaged streams, on every instruction set.
// Usage: fuzz SEED ROUNDS < full tables, banded tables, weights
// For models, tiles and pictures in turn, it prints how many it accepted and how many it refused.
#include <cmath>
#include <random>
#include <thread>

#include "input.h"

using namespace tdnet;

namespace {

using OwnedTables = OwnedArrays<int32_t>;
using OwnedWeights = OwnedArrays<float>;
using Stream = std::vector<uint8_t>;

std::mt19937 generator;
int below(size_t limit) { return static_cast<int>(generator() % limit); }

template <class List>
auto& one_of(List& list) {
  return *std::next(std::begin(list), below(std::size(list)));
}

// Any other error ends the program, and so fails the test.
template <class Refusal, class Attempt>
void count_outcomes(int rounds, Attempt attempt) {
  int refused = 0;
  for (int round = 0; round < rounds; ++round) {
    try {
      attempt();
    } catch (const Refusal&) {
      ++refused;
    }
  }
  std::printf("%d %d\n", rounds - refused, refused);
}

// The largest values that loading allows, so that every sum wraps.
OwnedTables extreme(OwnedTables tables) {
  for (auto& [name, table] : tables.arrays) {
    if (name.find('.') == std::string::npos && name != "mean_synthesis") continue;
    const bool states = name.find("states") != std::string::npos;
    const bool joined = name == "means.summary" || name == "detail.summary" ||
                        name.find("own") != std::string::npos;
    const int32_t most = name.find("bias") != std::string::npos ? INT32_MAX
                         : joined                               ? 16383
                                                                : 32767;
    for (int32_t& value : table.values) {
      if (value) value = states ? 1 + 65534 * below(2) : below(2) ? most : -most;
    }
  }
  return tables;
}

// Likewise, so that sums become infinite and then not numbers.
OwnedWeights extreme(OwnedWeights weights) {
  for (auto& [name, array] : weights.arrays) {
    if (name == "trained_steps" || name == "smoother.steps") continue;
    for (float& value : array.values) value = std::copysign(1e6f, value);
  }
  return weights;
}

// One array is lost, changes its shape, or gets one of these values.
template <class Value>
OwnedArrays<Value> damaged(OwnedArrays<Value> model, std::initializer_list<Value> values) {
  auto& [name, array] = one_of(model.arrays);
  switch (below(6)) {
    case 0:
      model.arrays.erase(std::string(name));
      return model;
    case 1:
      array.shape.resize(below(array.shape.size() + 2), 1);
      break;
    case 2:
      one_of(array.shape) = below(2) ? 16 * below(10) : below(70);
      break;
    default:
      one_of(array.values) = one_of(values);
      return model;
  }
  size_t count = 1;
  for (const size_t side : array.shape) count *= side;
  array.values.resize(count, 1);
  array.values.shrink_to_fit();
  return model;
}

// Arrays of exactly the sizes that the tile states, so that any overrun meets a guard.
struct OwnedTile : Tile {
  OwnedTile(const TileShape& shape, const Tables& tables) : Tile{shape} {
    const int sides[3] = {height, width, tables.channels - tables.base_channels};
    arrays[3].resize(height * width * tables.channels);
    symbols = arrays[3].data();
    for (int mode = 0; mode < 3; ++mode) {
      arrays[mode].resize(sides[mode] * sides[mode]);
      factors[mode] = arrays[mode].data();
    }
    range_array.resize(2 * chunks);
    ranges = range_array.data();
  }
  std::vector<int16_t> arrays[4];
  std::vector<int32_t> range_array;
};

void fill_factors(OwnedTile& tile) {
  for (int mode = 0; tile.chunks && mode < 3; ++mode) {
    const int side = static_cast<int>(std::lround(std::sqrt(tile.arrays[mode].size())));
    const int rank = tile.ranks[mode];
    for (int column = 0; column < rank; ++column) {
      tile.factors[mode][column * side + column] = 8;
      if (rank == side || below(3)) continue;
      tile.factors[mode][(rank + below(side - rank)) * side + column] = below(33) - 16;
    }
  }
}

Stream valid_stream(const TileCoder& coder, const TileShape& shape) {
  OwnedTile tile(shape, coder.tables());
  const int size = 1 << below(14), rarity = 1 << below(9);
  for (int16_t& symbol : tile.arrays[3]) symbol = below(rarity) ? 0 : below(2 * size) - size;
  for (int i = 0; i < 2 * tile.chunks; ++i) tile.ranges[i] = 256 * ((2 << (i + 1) / 2) - 2);
  fill_factors(tile);
  const std::vector<int8_t> offsets(tile.arrays[3].size(), below(256) - 128);
  if (!below(8)) coder.choose_rounding(tile, offsets.data(), 0.1f);
  if (!below(8)) coder.position_bits(tile, std::vector<float>(tile.height * tile.width).data());
  return coder.encode(tile);
}

Stream damaged(Stream stream) {
  switch (below(4)) {
    case 0:
      stream.resize(below(stream.size() + 9), below(2) * 255);
      break;
    case 1:
      stream.assign(below(40), 255);
      break;
    case 2:
      for (uint8_t& byte : stream) byte = below(256);
      break;
    default:
      if (!stream.empty()) one_of(stream) ^= 1 << below(8);
  }
  return stream;
}

void decode_a_tile(const TileCoder& coder) {
  TileShape shape{4 + 4 * below(below(30) ? 2 : 10), 4 + 4 * below(2), below(2000) - 1000};
  shape.chunks = below(2) * below(kMaxChunks + 1);
  shape.aligned = below(2);
  shape.ranks[0] = 1 + below(shape.height);
  shape.ranks[1] = 1 + below(shape.width);
  shape.ranks[2] = 1 + below(coder.tables().channels - coder.tables().base_channels);
  const Stream stream = damaged(valid_stream(coder, shape));
  coder.decode(stream.data(), stream.size(), OwnedTile(shape, coder.tables()), false);
}

Box random_box(int height, int width) {
  if (below(2)) return {0, 0, width, height};
  const int left = below(width), top = below(height);
  return {left, top, left + 1 + below(width - left), top + 1 + below(height - top)};
}

void decode_a_picture(const TileCoder& coder, const SynthesisWeights& weights, bool may_damage) {
  const int code = below(14337) - 10240;
  PictureShape shape{4 + 4 * below(2), 4 + 4 * below(below(4) ? 3 : 14), std::exp2(code / 1024.0f),
                     code >> 4};
  if (!below(4)) std::swap(shape.height, shape.width);
  shape.chunks = below(3) ? 0 : 1 + below(kMaxChunks);
  shape.aligned = below(3);
  shape.levels_at_maxima = below(2);
  for (int mode = 0; mode < 3; ++mode) shape.ranks[mode] = 1 + below(mode < 2 ? 40 : 32);
  const bool preview = !below(5);
  const int scale = preview ? 1 : kStride;
  const Box box = random_box(shape.height * scale, shape.width * scale);
  std::vector<uint8_t> pixels(3 * box.width() * box.height());

  std::mutex generator_in_use;
  auto parse = [&](size_t, const TileShape& size) {
    std::unique_lock lock(generator_in_use);
    Stream stream = valid_stream(coder, size);
    if (may_damage && below(2)) stream = damaged(stream);
    const int means_scale = below(4) ? 0 : may_damage ? 1 << below(12) : 1;
    lock.unlock();
    if (means_scale) return coder.parse_means(stream.data(), stream.size(), size, means_scale);
    return coder.parse(stream.data(), stream.size(), size, preview);
  };
  const int threads = 1 + below(2);
  std::vector<float> signal(below(3) ? 0 : pixels.size());
  const Canvas canvas{box, pixels.data(), signal.empty() ? nullptr : signal.data()};
  Decoding decoding(coder, weights, shape, parse, canvas, preview, threads);
  auto work = [&] {
    try {
      decoding.work(INT32_MAX);
    } catch (const DamagedStream&) {
    }
  };
  std::vector<std::thread> workers;
  for (int i = 0; i < threads; ++i) workers.emplace_back(work);
  for (std::thread& worker : workers) worker.join();
  decoding.work(1);  // throws again what they caught
}

}  // namespace

int main(int, char** arguments) {
  generator.seed(std::stoul(arguments[1]));
  const int rounds = std::stoi(arguments[2]);
  const OwnedTables full = OwnedTables::read(), banded = OwnedTables::read();
  const OwnedWeights real = OwnedWeights::read();
  const std::vector<const Kernels*> sets = usable_kernels();
  std::vector<TileCoder> coders;
  for (const OwnedTables& tables : {full, banded, extreme(full), extreme(banded)}) {
    for (const Kernels* kernels : sets) coders.emplace_back(tables.views(), *kernels);
  }
  const SynthesisWeights weights[] = {SynthesisWeights(real.views()),
                                      SynthesisWeights(extreme(real).views())};

  // Whatever model is accepted must then decode safely.
  count_outcomes<std::invalid_argument>(rounds, [&] {
    if (below(2)) {
      const OwnedTables tables = damaged(banded, {0, 1, -1, 3, 64, 200, 32767, -32768, INT32_MIN});
      decode_a_picture(TileCoder(tables.views(), *one_of(sets)), weights[0], false);
    } else {
      const OwnedWeights arrays = damaged(real, {0.0f, 1e-42f, -1e6f, 1e30f, INFINITY, NAN});
      decode_a_picture(one_of(coders), SynthesisWeights(arrays.views()), false);
    }
  });
  count_outcomes<DamagedStream>(3 * rounds, [&] { decode_a_tile(one_of(coders)); });
  count_outcomes<DamagedStream>(rounds,
                                [&] { decode_a_picture(one_of(coders), one_of(weights), true); });
}
