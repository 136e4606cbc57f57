// Feeds the tile decoder damaged streams, with the real tables and with extreme ones.
// Usage: fuzz SEED ROUNDS < tables. Prints how many streams it accepted and how many it refused.
#include <iostream>
#include <random>

#include "cabac.h"
#include "tile_coder.h"

using namespace tdnet;

namespace {

std::mt19937 generator;
int below(int limit) { return static_cast<int>(generator() % limit); }

NamedTables read_tables() {
  NamedTables tables;
  size_t rank;
  for (std::string name; std::cin >> name >> rank;) {
    Table& table = tables[name];
    table.shape.resize(rank);
    size_t count = 1;
    for (size_t& side : table.shape) std::cin >> side, count *= side;
    table.values.resize(count);
    for (int32_t& value : table.values) std::cin >> value;
  }
  return tables;
}

NamedTables extreme(NamedTables tables) {
  for (auto& [name, table] : tables) {
    if (name.find('.') == std::string::npos && name != "mean_synthesis") continue;
    const bool states = name.find("states") != std::string::npos;
    const bool joined = name == "means.summary" || name == "detail.summary" ||
                        name.find("own") != std::string::npos;
    const int32_t most = name.find("bias") != std::string::npos ? INT32_MAX : joined ? 16383 : 32767;
    for (int32_t& value : table.values) value = states ? 1 + 65534 * below(2) : below(2) ? most : -most;
  }
  return tables;
}

// Arrays of exactly the sizes that the tile states, so that any overrun meets a guard.
struct OwnedTile : Tile {
  OwnedTile(const Tile& shape, const Tables& tables) : Tile(shape) {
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

std::vector<uint8_t> damaged_stream(const TileCoder& coder, const Tile& shape) {
  OwnedTile tile(shape, coder.tables());
  const int size = 1 << below(14);
  for (int16_t& symbol : tile.arrays[3]) symbol = below(20) ? 0 : below(2 * size) - size;
  for (int i = 0; i < 2 * tile.chunks; ++i) tile.ranges[i] = 256 * ((2 << (i + 1) / 2) - 2);
  const std::vector<int8_t> offsets(tile.arrays[3].size(), below(256) - 128);
  if (!below(4)) coder.choose_rounding(tile, offsets.data(), 0.1f);
  std::vector<uint8_t> stream = coder.encode(tile);
  switch (below(4)) {
    case 0: stream.resize(below(stream.size() + 9), below(2) * 255); break;
    case 1: stream.assign(below(40), 255); break;
    case 2: for (uint8_t& byte : stream) byte = below(256); break;
    default: if (!stream.empty()) stream[below(stream.size())] ^= 1 << below(8);
  }
  return stream;
}

}  // namespace

int main(int, char** arguments) {
  generator.seed(std::stoul(arguments[1]));
  const NamedTables real = read_tables(), wild = extreme(real);
  const TileCoder coders[] = {{real, true}, {real, false}, {wild, true}, {wild, false}};
  int accepted = 0, refused = 0;
  for (int round = std::stoi(arguments[2]); round > 0; --round) {
    const TileCoder& coder = coders[below(2) * 2 + !below(4)];
    Tile shape{4 + 4 * below(below(30) ? 2 : 10), 4 + 4 * below(2), below(2000) - 1000, nullptr};
    shape.chunks = below(2) * below(kMaxChunks + 1);
    shape.aligned = below(2);
    shape.ranks[0] = 1 + below(shape.height);
    shape.ranks[1] = 1 + below(shape.width);
    shape.ranks[2] = 1 + below(coder.tables().channels - coder.tables().base_channels);
    const std::vector<uint8_t> stream = damaged_stream(coder, shape);
    try {
      coder.decode(stream.data(), stream.size(), OwnedTile(shape, coder.tables()), false);
      ++accepted;
    } catch (const DamagedStream&) {
      ++refused;
    }
  }
  std::cout << accepted << ' ' << refused << '\n';
}
