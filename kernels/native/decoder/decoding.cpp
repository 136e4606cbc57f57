#include "decoding.h"

#include <utility>

#include "stopwatch.h"

namespace tdnet {
namespace {

constexpr int kLargestSide = 1 << 27;  // positions; their pixels still fit an int
constexpr int kReferenceChannels = 32;
constexpr int kTallestStrip = 96, kShortestStrip = 8;  // each also pays for two more rows
constexpr int kStripsEachThread = 2;        // so that some can begin before the last tile
constexpr float kNegligibleLevels = 0.01f;  // a coefficient that is worth no more is left out

void check(const Tables& tables, const PictureShape& shape, const Box& box, int scale) {
  if (tables.channels != kLightChannels || tables.mean_planes != kMeanPlanes) {
    throw std::invalid_argument("the tables are not those of a light network");
  }
  bool fits = shape.step > 0;
  for (const int side : {shape.height, shape.width}) {
    fits &= side > 0 && side <= kLargestSide && side % kMeanBlock == 0;
  }
  for (const int rank : shape.ranks) fits &= rank >= 0 && rank <= kMaxTileSide;
  if (!fits || box.left < 0 || box.left >= box.right || box.right > shape.width * scale ||
      box.top < 0 || box.top >= box.bottom || box.bottom > shape.height * scale) {
    throw std::invalid_argument("the picture's size, step, ranks or region are not possible");
  }
}

SparseDetail at_full_rank(SparseGrid& grid) {
  return {std::move(grid.starts),
          {grid.channels.begin(), grid.channels.end()},
          {grid.symbols.begin(), grid.symbols.end()}};
}

}  // namespace

Decoding::Decoding(const TileCoder& coder, const SynthesisWeights& weights,
                   const PictureShape& shape, TileSource source, const Canvas& canvas, bool preview,
                   int threads)
    : coder_(coder),
      weights_(weights),
      shape_(shape),
      source_(std::move(source)),
      canvas_(canvas),
      preview_(preview),
      threads_(std::clamp(threads, 1, 1 << 16)),
      margin_(preview ? 0 : weights.step(shape.step, canvas.last_pass).margin()),
      latent_{shape.height, shape.width, {}, nullptr} {
  const int scale = preview ? 1 : kStride;
  check(coder.tables(), shape, canvas.box, scale);
  const Box area = canvas.box.in_squares(scale);
  latent_.held = tiles_reaching(area);
  tiles_.resize(static_cast<size_t>(latent_.held.width()) * latent_.held.height());
  latent_.tiles = tiles_.data();
  parsed_.resize(tiles_.size());
  keep_to({area});
}

void Decoding::keep_to(const std::vector<Box>& areas) {
  strips_.clear();
  for (const Box& wanted : areas) {
    const Box area = wanted.overlap(canvas_.box.in_squares(preview_ ? 1 : kStride));
    if (area.left < area.right && area.top < area.bottom) cut_into_strips(area);
  }
  strips_left_.assign(tiles_.size(), 0);
  for (const Box& strip : strips_) each_tile_of(strip, [&](size_t tile) { ++strips_left_[tile]; });
}

void Decoding::cut_into_strips(const Box& area) {
  const int width = kStripWidth - 2 * margin_;
  int bands = divide_up(area.height(), kTallestStrip);
  if (threads_ > 1) {
    const int wanted = divide_up(kStripsEachThread * threads_, divide_up(area.width(), width));
    bands = std::max(bands, std::min(wanted, area.height() / kShortestStrip));
  }
  const int height = divide_up(area.height(), bands);
  for (int top = area.top; top < area.bottom; top += height) {
    for (int left = area.left; left < area.right; left += width) {
      strips_.push_back(area.overlap({left, top, left + width, top + height}));
    }
  }
}

Box Decoding::tiles_reaching(const Box& positions) const {
  return positions.grown(kMeanReach + margin_).overlap(latent_.grid()).in_squares(kMaxTileSide);
}

template <class Visit>
void Decoding::each_tile_of(const Box& strip, Visit visit) const {
  const Box tiles = tiles_reaching(strip), &held = latent_.held;
  for (int row = tiles.top; row < tiles.bottom; ++row) {
    for (int column = tiles.left; column < tiles.right; ++column) {
      visit(static_cast<size_t>(row - held.top) * held.width() + (column - held.left));
    }
  }
}

bool Decoding::work(int tasks) {
  std::unique_lock lock(mutex_);
  try {
    while (!failure_ && tasks-- > 0 && do_task(lock)) {
    }
  } catch (...) {
    if (!lock) lock.lock();
    if (!failure_) failure_ = std::current_exception();
    tile_done_.notify_all();
  }
  if (failure_) std::rethrow_exception(failure_);
  return next_strip_ < strips_.size();
}

// Returns false if there is nothing more for this thread to do.
bool Decoding::do_task(std::unique_lock<Mutex>& lock) {
  while (!failure_ && next_strip_ < strips_.size()) {
    bool ready = true;
    size_t last_needed = 0;
    each_tile_of(strips_[next_strip_], [&](size_t tile) {
      ready &= parsed_[tile] != 0;
      last_needed = tile;
    });
    // Tiles keep a little ahead, so that no thread waits for one, but no further, to save memory.
    const bool tiles_are_ahead = next_tile_ > last_needed + 2 * threads_;
    if (next_tile_ < tiles_.size() && !(ready && tiles_are_ahead)) {
      read_tile(lock);
      return true;
    }
    if (ready) {
      fill_strip(lock, strips_[next_strip_++]);
      return true;
    }
    tile_done_.wait(lock);
  }
  return !failure_ && !preview_ && share_a_strip(lock);
}

bool Decoding::share_a_strip(std::unique_lock<Mutex>& lock) {
  const auto longest =
      std::max_element(under_way_.begin(), under_way_.end(),
                       [](const RowsLeft& a, const RowsLeft& b) { return a.spare() < b.spare(); });
  if (longest == under_way_.end()) return false;
  const Box strip = longest->take_spare();
  if (strip.height() == 0) return false;
  each_tile_of(strip, [&](size_t tile) { ++strips_left_[tile]; });
  fill_strip(lock, strip);
  return true;
}

void Decoding::cancel() {
  const std::lock_guard lock(mutex_);
  next_strip_ = strips_.size();
  tile_done_.notify_all();
}

StageSeconds Decoding::seconds() const {
  const std::lock_guard lock(mutex_);
  return seconds_;
}

// A tile's means reach further than its detail, and a group mixes all of a tile's rows. A region
// that ends in the last block may be the whole picture, whose streams are checked to their ends.
int Decoding::rows_needed(const Box& tile) const {
  const Box area = canvas_.box.in_squares(preview_ ? 1 : kStride);
  const Box reached = area.grown(kDetailReach + margin_).overlap(tile);
  if (reached.width() <= 0 || reached.height() <= 0) return 0;
  const bool all = shape_.chunks || area.bottom > shape_.height - kMeanBlock;
  return all ? tile.height() : reached.bottom - tile.top;
}

TileShape Decoding::tile_shape(int row, int column) const {
  const Box box = Box{column, row, column + 1, row + 1}.times(kMaxTileSide).overlap(latent_.grid());
  const int depth = kLightChannels - coder_.tables().base_channels;
  return {box.height(),
          box.width(),
          shape_.log_step,
          shape_.chunks,
          shape_.aligned,
          {divide_up(shape_.ranks[0] * box.height(), kMaxTileSide),
           divide_up(shape_.ranks[1] * box.width(), kMaxTileSide),
           divide_up(shape_.ranks[2] * depth, kReferenceChannels)},
          rows_needed(box)};
}

void Decoding::read_tile(std::unique_lock<Mutex>& lock) {
  const size_t index = next_tile_++;
  lock.unlock();
  const int row = latent_.held.top + static_cast<int>(index / latent_.held.width());
  const int column = latent_.held.left + static_cast<int>(index % latent_.held.width());
  Stopwatch watch;
  const size_t number = static_cast<size_t>(row) * divide_up(shape_.width, kMaxTileSide) + column;
  SparseTile read = source_(number, tile_shape(row, column));
  const double parse = watch.lap();

  LatentTile& tile = tiles_[index];
  tile.width = read.width;
  tile.mean_blocks = std::move(read.mean_blocks);
  if (read.chunks && !preview_) {
    tile.detail = coder_.kernels().expand_core(read, coder_.tables().base_channels - kMeanPlanes,
                                               shape_.levels_at_maxima,
                                               kNegligibleLevels / (255 * shape_.step));
  } else {
    tile.detail = at_full_rank(read.detail);
  }
  const double tucker = watch.lap();

  lock.lock();
  seconds_.parse += parse;
  (read.chunks ? seconds_.tucker : seconds_.parse) += tucker;
  parsed_[index] = 1;
  tile_done_.notify_all();
}

void Decoding::fill_strip(std::unique_lock<Mutex>& lock, const Box& strip) {
  const auto rows_left = under_way_.emplace(under_way_.end(), strip);
  lock.unlock();
  Stopwatch watch;
  const Step step = weights_.step(shape_.step, canvas_.last_pass);
  if (preview_) {
    coder_.kernels().preview_strip(weights_, latent_, step, strip, canvas_);
  } else {
    coder_.kernels().synthesise_strip(weights_, latent_, step, strip, canvas_, *rows_left);
  }
  const double synthesis = watch.lap();

  lock.lock();
  under_way_.erase(rows_left);
  seconds_.synthesis += synthesis;
  each_tile_of(strip, [&](size_t tile) {
    if (--strips_left_[tile] == 0) tiles_[tile] = {};
  });
}

}  // namespace tdnet
