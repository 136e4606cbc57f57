// One tile to and from its stream: the twin of tile_coder.cpp.
//
// A launch has no more warps than the card holds. Each takes the next tile of `order` until none
// is left, so the longest streams start first, and the scratch memory does not grow with a batch.

namespace tdnet {

constexpr int kDepth = CHANNELS - BASE, kNoEnd = 0x7FFFFFFF;
constexpr int kMostMeans = kMaxTileSide * kMaxTileSide * kMeanPlanes;

// A reader keeps the detail's entries in its output, and needs room only for those of the means.
using ReadersScratch = Scratch<1024>;

struct WritersScratch : Scratch<32768> {
  Vector<short, kOctet> blocks[kMostMeans / kOctet];
  short differences[kMostMeans];
};
static_assert(sizeof(ReadersScratch) == READER_BYTES && sizeof(WritersScratch) == WRITER_BYTES,
              "coder_source.py must agree");

// Returns the tile's number, or -1.
TDNET_INLINE int start_tile(int* taken, const int* order, int count) {
  __syncwarp();
  int place = 0;
  if (lane() == 0) {
    place = atomicAdd(taken, 1);
    tile_status = kNoFault;
  }
  fill<uint8_t>(shared.dropped_rows, kMaxTileSide, 0);
  fill<uint8_t>(shared.dropped_columns, kMaxTileSide, 0);
  fill<uint8_t>(shared.dropped_channels, kMaxWidth, 0);
  fill(shared.starts[kRowsKept - 1], 1, 0);  // the first position looks here, and takes nothing
  place = __shfl_sync(kAllLanes, place, 0);
  __syncwarp();
  return place < count ? order[place] : -1;
}

TDNET_INLINE void refuse_if_any(bool wrong, int fault) {
  if (__any_sync(kAllLanes, wrong) && lane() == 0) refuse_stream(fault);
  __syncwarp();
}

template <class Room>
TDNET_INLINE Grid means_grid(const ParsedTile& tile, int log_step, short* dense, Room& scratch) {
  const int height = tile.height / kMeanBlock, width = tile.width / kMeanBlock;
  return {height,          width, height, log_step,         0,       dense, kMeanChannels,
          scratch.entries, 0,     kNoEnd, Room::kEntryMask, nullptr, {}};
}

template <class Room>
TDNET_INLINE Grid detail_grid(const ParsedTile& tile, const short* blocks, Room& scratch) {
  const SideInputs side{reinterpret_cast<const Vector<short, kOctet>*>(blocks), tile.height,
                        tile.width, scratch.planes};
  return {tile.height, tile.width,      tile.height, tile.log_step, BASE - MEAN_PLANES, nullptr,
          CHANNELS,    scratch.entries, 0,           kNoEnd,        Room::kEntryMask,   nullptr,
          side};
}

// With a pitch of 0, the three factors lie close together.
template <class Coder>
TDNET_INLINE void code_gaps(Coder& coder, const ParsedTile& tile, short* values, int pitch,
                            int* ranges) {
  if (tile.chunks && lane() == 0) {
    const int sizes[3] = {tile.height, tile.width, kDepth};
    Factor factors[3];
#pragma unroll
    for (int mode = 0; mode < 3; ++mode) {
      const int side = pitch ? pitch : sizes[mode];
      factors[mode] = {values, sizes[mode], tile.ranks[mode], side};
      values += side * side;
    }
    code_tucker_part(coder, tile.aligned, factors, ranges, tile.chunks, shared.side_models,
                     {shared.dropped_rows, shared.dropped_columns,
                      shared.dropped_channels + BASE - MEAN_PLANES});
  }
  __syncwarp();
}

#if MEAN_PLANES

TDNET_INLINE void read_means(Decoder& coder, const Tables& tables, const ParsedTile& tile,
                             short* blocks, ReadersScratch& scratch) {
  const int scale = max(tile.means_scale, 1), count = tile.height * tile.width * kMeanPlanes;
  const int log_step = scale > 1 ? tables.highest_log_step : tile.log_step;
  code_grid(coder, tables, tables.means, means_grid(tile, log_step, blocks, scratch), scratch);
  bool wrong = false;
  for (int block = 0; lane() < kMeanPlanes && block < count / kMeanChannels; ++block) {
    short& mean = blocks[block * kMeanChannels + lane()];
    const int sum = mean + predicted_mean(blocks, tile.width / kMeanBlock, block, lane());
    wrong |= size_of(sum) > kMaxSymbol;
    mean = static_cast<short>(sum);
  }
  __syncwarp();
  for (int i = lane(); i < count; i += kWarp) {
    const int mean = blocks[i] * min(scale, kMaxMeansScale);
    wrong |= size_of(mean) > kMaxSymbol;
    blocks[i] = static_cast<short>(mean);
  }
  refuse_if_any(wrong, kSymbolOutOfRange);
}

template <class Coder>
TDNET_INLINE void write_means(Coder& coder, const Tables& tables, const ParsedTile& tile,
                              const short* symbols, WritersScratch& scratch) {
  const int count = tile.height * tile.width * kMeanPlanes, width = tile.width / kMeanBlock;
  short* const blocks = &flat(scratch.blocks, 0);
  bool wrong = false;
  for (int i = lane(); i < count; i += kWarp) {
    const int block = i / kMeanChannels, place = i % kMeanChannels / kMeanPlanes;
    const int y = block / width * kMeanBlock + place / kMeanBlock;
    const int x = block % width * kMeanBlock + place % kMeanBlock;
    blocks[i] = symbols[(y * tile.width + x) * CHANNELS + i % kMeanPlanes];
    wrong |= size_of(blocks[i]) > kMaxSymbol;
  }
  refuse_if_any(wrong, kSymbolOutOfRange);
  for (int i = lane(); i < count; i += kWarp) {
    const int c = i % kMeanChannels;
    const int predicted = c < kMeanPlanes ? predicted_mean(blocks, width, i / kMeanChannels, c) : 0;
    scratch.differences[i] = static_cast<short>(blocks[i] - predicted);
  }
  __syncwarp();
  const Grid grid = means_grid(tile, tile.log_step, scratch.differences, scratch);
  code_grid(coder, tables, tables.means, grid, scratch);
}

#endif

// What does not fit goes to one spare byte at the end, and is still counted.
struct BytesInRoom {
  TDNET_INLINE unsigned size() const { return count; }
  TDNET_INLINE uint8_t& operator[](unsigned index) { return first[min(index, room - 1)]; }
  TDNET_INLINE void push_back(uint8_t byte) { (*this)[count++] = byte; }
  TDNET_INLINE void pop_back() { --count; }

  uint8_t* first;
  unsigned room, count;
};

}  // namespace tdnet

using namespace tdnet;

KERNEL_OF(32, WARPS)
parse_tiles(const Tables* tables, ReadersScratch* scratches, int* taken, const int* order,
            int count, const unsigned char* bytes, const ParsedTile* tiles, short* all_means,
            int* all_starts, unsigned* entries, short* all_factors, int* all_ranges,
            int* statuses) {
  ReadersScratch& scratch = scratches[blockIdx.x];
  for (int number; (number = start_tile(taken, order, count)) >= 0;) {
    const ParsedTile& tile = tiles[number];
    short *const means = all_means + tile.first_mean, *const factors =
                                                          all_factors + tile.first_factor;
    int *const starts = all_starts + tile.first_start, *const ranges =
                                                           all_ranges + number * kMaxChunks * 2;
    const auto clear = [&] {
      const int squares = tile.height * tile.height + tile.width * tile.width + kDepth * kDepth;
      fill<short>(means, tile.height * tile.width * MEAN_PLANES, 0);
      fill<short>(factors, tile.chunks ? squares : 0, 0);
      fill(ranges, kMaxChunks * 2, 0);
    };
    clear();
    refuse_if_any(tile.means_scale < 0 || tile.means_scale > kMaxMeansScale, kScaleOutOfRange);

    Decoder coder(bytes + tile.first_byte, tile.bytes);
#if MEAN_PLANES
    read_means(coder, *tables, tile, means, scratch);
#endif
    if (tile.means_scale) coder = Decoder(bytes, 0);  // which gives sound factors and no symbols
    code_gaps(coder, tile, factors, 0, ranges);
    Grid grid = detail_grid(tile, means, scratch);
    grid.rows = min(tile.rows, tile.height);
    grid.entries = entries;
    grid.first_entry = tile.first_entry;
    grid.end_entry = tile.first_entry + tile.room;
    grid.entry_mask = -1;
    grid.starts = starts;
    code_grid(coder, *tables, tables->detail, grid, scratch);
    if (lane() == 0) {
      if (tile.rows >= tile.height) coder.finish();
      statuses[number] = tile_status;
    }
    if (has_failed()) {
      clear();
      fill(starts, tile.height * tile.width + 1, tile.first_entry);
    }
  }
}

struct WrittenTile {
  int status, first_byte, head_bytes;
  int bytes;  // with kNoRoom, the room that would do
};

// The symbols and factors are dense, as common.cu lays them out. A tile is written in the `bytes`
// from its `first_byte` of `rooms`, and then joins those in `streams`. `counts` are of the tiles
// taken and of the bytes there.
KERNEL_OF(32, WARPS)
write_tiles(const Tables* tables, WritersScratch* scratches, int* counts, const int* order,
            int count, const ParsedTile* tiles, short* all_symbols, short* all_factors,
            int* all_ranges, unsigned char* rooms, unsigned char* streams, WrittenTile* results) {
  constexpr int kPitch = kDepth > kMaxTileSide ? kDepth : kMaxTileSide;
  WritersScratch& scratch = scratches[blockIdx.x];
  for (int number; (number = start_tile(counts, order, count)) >= 0;) {
    const ParsedTile& tile = tiles[number];
    short* const symbols = all_symbols + (tile.first_start - number) * 1ll * CHANNELS;
    unsigned char* const room = rooms + tile.first_byte;
    EncoderTo<BytesInRoom> coder({room, static_cast<unsigned>(tile.bytes), 0});
    WrittenTile written{};
#if MEAN_PLANES
    write_means(coder, *tables, tile, symbols, scratch);
    written.head_bytes = coder.bytes_needed();
#endif
    if (tile.chunks) {
      short* const factors = all_factors + number * 3ll * kPitch * kPitch;
      code_gaps(coder, tile, factors, kPitch, all_ranges + number * kMaxChunks * 2);
    }
    Grid grid = detail_grid(tile, &flat(scratch.blocks, 0), scratch);
    grid.dense = symbols + MEAN_PLANES;
    code_grid(coder, *tables, tables->detail, grid, scratch);
    if (lane() == 0) {
      written.bytes = coder.bytes_needed();
      if (written.bytes > tile.bytes) refuse_stream(kNoRoom);
      if (!(written.status = tile_status)) {
        written.bytes = coder.finish().size();
        written.head_bytes = min(written.head_bytes, written.bytes);
        written.first_byte = atomicAdd(counts + 1, written.bytes);
      }
      results[number] = written;
    }
    __syncwarp();
    const int size = __shfl_sync(kAllLanes, written.status ? 0 : written.bytes, 0);
    unsigned char* const stream = streams + __shfl_sync(kAllLanes, written.first_byte, 0);
    for (int i = lane(); i < size; i += kWarp) stream[i] = room[i];
  }
}
