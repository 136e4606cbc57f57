// Decodes pictures with no Python around it. Reads tables, weights and the pictures; writes each
// tile's symbols as it is parsed, and each picture's pixels.
#include "input.h"

using namespace tdnet;

int main() {
  const TileCoder coder(OwnedArrays<int32_t>::read().views(), *usable_kernels()[0]);
  const SynthesisWeights weights(OwnedArrays<float>::read().views());
  for (int pictures = read_number(); pictures > 0; --pictures) {
    PictureShape shape{read_number(), read_number(), read_values<float>(1)[0], read_number()};
    shape.chunks = read_number();
    for (int& rank : shape.ranks) rank = read_number();
    std::vector<std::vector<uint8_t>> streams(read_number());
    for (auto& stream : streams) stream = read_values<uint8_t>(read_number());

    auto parse = [&](size_t number, const TileShape& size) {
      const std::vector<uint8_t>& stream = streams[number];
      SparseTile sparse = coder.parse(stream.data(), stream.size(), size, false);
      SparseTile room = sparse;
      std::vector<int16_t> symbols(size.height * size.width * kLightChannels);
      const Tile tile{size,
                      symbols.data(),
                      {room.factors[0].data(), room.factors[1].data(), room.factors[2].data()},
                      room.ranges.data()};
      coder.decode(stream.data(), stream.size(), tile, false);
      if (coder.encode(tile) != stream) throw std::runtime_error("it writes other bytes");
      std::fwrite(symbols.data(), sizeof(int16_t), symbols.size(), stdout);
      return sparse;
    };
    const Box box = Box{0, 0, shape.width, shape.height}.times(kStride);
    std::vector<uint8_t> pixels(3 * box.width() * box.height());
    Decoding(coder, weights, shape, parse, {box, pixels.data()}, false, 1).work(INT32_MAX);
    std::fwrite(pixels.data(), 1, pixels.size(), stdout);
  }
}
