// The learned layer, through the same decoder that Python calls.
#include "decoder/decoding.h"
#include "exports.h"
#include "packed_model.h"

using namespace tdnet;

namespace {

struct Model {
  explicit Model(const PackedModel& packed)
      : coder(packed.tables, *usable_kernels()[0]), weights(packed.weights) {}

  const TileCoder coder;
  const SynthesisWeights weights;
};

// src/learned.mjs writes this as 32-bit words, in this order.
struct Request {
  int height, width;  // in positions
  int step_code, chunks, ranks[3], aligned, levels_at_maxima, grey;
  const int8_t* colour_factor;  // or null
  const Box* areas;             // the positions that are wanted
  size_t area_count;
  struct {
    const uint8_t* bytes;
    size_t size;
    int scale_of_means;  // 0 for a whole tile
  } streams[];
};

constexpr double kStepCodesPerOctave = 1024;

// In place: the RGB pixels are the last three quarters of `pixels`.
void widen_to_rgba(uint8_t* pixels, size_t count) {
  const uint8_t* rgb = pixels + count;
  size_t i = 0;
  for (; i + 6 <= count; i += 4) {
    using Bytes = uint8_t __attribute__((vector_size(16), aligned(1)));
    *reinterpret_cast<Bytes*>(pixels + 4 * i) =
        __builtin_shufflevector(*reinterpret_cast<const Bytes*>(rgb + 3 * i), ~Bytes{}, 0, 1, 2, 16,
                                3, 4, 5, 16, 6, 7, 8, 16, 9, 10, 11, 16);
  }
  for (; i < count; ++i) {
    std::memmove(pixels + 4 * i, rgb + 3 * i, 3);
    pixels[4 * i + 3] = 255;
  }
}

// The factor is a matrix in 64ths, row by row, and then an offset for each colour.
void turn_colours(uint32_t* pixels, size_t count, const int8_t* factor) {
  int terms[12];
  std::copy_n(factor, 12, terms);
  for (size_t i = 0; i < count; ++i) {
    uint32_t turned = 0xFF000000;
    for (int c = 0; c < 3; ++c) {
      int sum = 32;
      for (int k = 0; k < 3; ++k)
        sum += terms[3 * c + k] * (static_cast<int>(pixels[i] >> 8 * k & 255) - 128);
      turned |= std::min(std::max((sum >> 6) + 128 + terms[9 + c], 0), 255) << 8 * c;
    }
    pixels[i] = turned;
  }
}

void make_grey(uint32_t* pixels, size_t count) {
  for (size_t i = 0; i < count; ++i) {
    const uint32_t sum = (pixels[i] & 255) + (pixels[i] >> 8 & 255) + (pixels[i] >> 16 & 255);
    const uint32_t third = (sum + 1) * 21846 >> 16;  // exact up to 766, and vectors cannot divide
    pixels[i] = third * 0x010101 | 0xFF000000;
  }
}

}  // namespace

TDNET_EXPORT(load_model)
Model* load_model(const uint8_t* packed) { return new Model(PackedModel(packed)); }

// Fills `pixels` with the rows from `top` to `bottom`, as RGBA, or as a signal of three floats.
TDNET_EXPORT(decode_learned)
void decode_learned(const Model* model, const Request* request, int width, int top, int bottom,
                    uint8_t* pixels, bool is_signal) {
  const PictureShape shape{request->height,
                           request->width,
                           static_cast<float>(std::exp2(request->step_code / kStepCodesPerOctave)),
                           request->step_code >> 4,
                           request->chunks,
                           request->aligned != 0,
                           {request->ranks[0], request->ranks[1], request->ranks[2]},
                           request->levels_at_maxima != 0};
  const auto parse = [&](size_t number, const TileShape& tile) {
    const auto [bytes, size, scale] = request->streams[number];
    return scale ? model->coder.parse_means(bytes, size, tile, scale)
                 : model->coder.parse(bytes, size, tile, false);
  };
  const size_t count = static_cast<size_t>(width) * (bottom - top);
  const Canvas canvas{{0, top, width, bottom},
                      is_signal ? nullptr : pixels + count,
                      is_signal ? reinterpret_cast<float*>(pixels) : nullptr};
  Decoding decoding(model->coder, model->weights, shape, parse, canvas, false, 1);
  decoding.keep_to({request->areas, request->areas + request->area_count});
  decoding.work(INT32_MAX);
  if (is_signal) return;
  widen_to_rgba(pixels, count);
  uint32_t* const words = reinterpret_cast<uint32_t*>(pixels);
  if (request->colour_factor) turn_colours(words, count, request->colour_factor);
  if (request->grey) make_grey(words, count);
}
