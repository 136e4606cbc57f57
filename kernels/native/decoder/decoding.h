// One picture, from its tiles to pixels: the parse, the Tucker layer and the synthesis.
//
// It starts no threads. Any number of the caller's may call `work` at once, and share the tasks.
#pragma once

#include <exception>
#include <functional>
#include <list>

#include "../entropy/tile_coder.h"
#include "../locks.h"

namespace tdnet {

// What a file's header says of its tiles.
struct PictureShape {
  int height, width;  // in positions
  float step;
  int log_step;  // log2 of the step, in 2^-6

  // A group, unless there are no chunks. Its ranks are for the paper's tile of 40 x 40 x 32.
  int chunks = 0;
  bool aligned = true;
  int ranks[3] = {};
  bool levels_at_maxima = false;
};

// Gives the tile of this number, counted row by row. It is called from any thread that works.
using TileSource = std::function<SparseTile(size_t number, const TileShape& shape)>;

struct StageSeconds {
  double parse = 0, tucker = 0, synthesis = 0;
};

class Decoding {
 public:
  // The canvas may be any box of the picture. That of a preview is in positions, and its tiles need
  // hold only means. `threads` is how many will work, so that there are strips enough for all.
  Decoding(const TileCoder& coder, const SynthesisWeights& weights, const PictureShape& shape,
           TileSource source, const Canvas& canvas, bool preview, int threads);

  // Leaves unwritten what lies outside these boxes of positions, which must not overlap. It may be
  // called only before `work`.
  void keep_to(const std::vector<Box>& areas);

  // How many threads could have something to do at once.
  int useful_threads() const { return static_cast<int>(std::max(tiles_.size(), strips_.size())); }

  // Does up to `tasks` tiles or strips, and returns whether any are left to take. The pixels are
  // there once all calls have returned. If a task fails, every call throws what it threw.
  bool work(int tasks);

  // Makes all calls return as soon as they can.
  void cancel();

  StageSeconds seconds() const;

 private:
  void cut_into_strips(const Box& area);
  Box tiles_reaching(const Box& positions) const;
  template <class Visit>
  void each_tile_of(const Box& strip, Visit visit) const;
  int rows_needed(const Box& tile) const;
  TileShape tile_shape(int row, int column) const;
  void read_tile(std::unique_lock<Mutex>& lock);
  bool do_task(std::unique_lock<Mutex>& lock);
  bool share_a_strip(std::unique_lock<Mutex>& lock);
  void fill_strip(std::unique_lock<Mutex>& lock, const Box& strip);

  const TileCoder& coder_;
  const SynthesisWeights& weights_;
  const PictureShape shape_;
  const TileSource source_;
  const Canvas canvas_;
  const bool preview_;
  const int threads_;
  const int margin_;  // positions that the smoother needs around a strip
  Latent latent_;
  std::vector<Box> strips_;
  std::vector<LatentTile> tiles_;  // each is held only from its parse until its last strip is done

  mutable Mutex mutex_;  // over all below
  Condition tile_done_;
  std::vector<uint8_t> parsed_;
  std::vector<int> strips_left_;  // for each tile
  std::list<RowsLeft> under_way_;
  size_t next_tile_ = 0, next_strip_ = 0;
  std::exception_ptr failure_;
  StageSeconds seconds_;
};

}  // namespace tdnet
