// A batch's parsed tiles, as they lie on the device. parsed.py is the twin of this file.
//
//   tiles     ParsedTile [tile]
//   means     short, from first_mean: [height / 4][width / 4][16 places][3 planes]
//   starts    int, from first_start: [height][width] and one more. A position's entries are
//             those from its start up to the next one's, and they are in channel order.
//   entries   unsigned: the detail's symbols that are not zero
//   factors   short, from first_factor: [height][height], [width][width] and [depth][depth]
//   ranges    int [tile][8 chunks][minimum, maximum]
//   statuses  int [tile]: 0, or why the tile could not be read
//
// Only a tile with chunks has factors and ranges. A tile that could not be read is safe to use:
// it has no entries, and its means, factors and ranges are zero.

struct ParsedTile {
  int height, width;  // in positions
  int rows;           // positions below this many rows are not read, and have no entries
  int log_step;       // log2 of the step, in 2^-6
  int chunks;         // 0 at full rank
  int aligned;
  int ranks[3];
  int means_scale;  // 0 for the whole tile, 1 for its means alone, or else a sketch's scale
  int first_byte, bytes;
  int first_mean, first_start, first_factor;
  int first_entry, room;  // it may have this many entries
};

// The channel counts from the first after the mean planes.
__device__ __forceinline__ int entry_channel(unsigned entry) { return entry & 0xFFFF; }
__device__ __forceinline__ int entry_symbol(unsigned entry) { return (int)entry >> 16; }
__device__ __forceinline__ unsigned make_entry(int channel, int symbol) {
  return (unsigned)symbol << 16 | channel;
}
