// The rows of a strip that no thread has begun. The strip's own thread takes them from the top, and
// one with nothing else to do takes some from the bottom, so that all finish together.
#pragma once

#include "../geometry.h"
#include "../locks.h"

namespace tdnet {

class RowsLeft {
 public:
  explicit RowsLeft(const Box& strip) : rows_(strip) {}

  bool take_first() {
    const std::lock_guard lock(mutex_);
    if (rows_.height() == 0) return false;
    ++rows_.top;
    return true;
  }

  int spare() const {
    const std::lock_guard lock(mutex_);
    return fair_share();
  }

  // It has no rows if too few are left to be worth starting another strip.
  Box take_spare() {
    const std::lock_guard lock(mutex_);
    Box taken = rows_;
    taken.top = rows_.bottom -= fair_share();
    return taken;
  }

 private:
  static constexpr int kCostOfStarting = 3;  // in rows

  int fair_share() const { return std::max(rows_.height() - kCostOfStarting, 0) / 2; }

  mutable Mutex mutex_;
  Box rows_;
};

}  // namespace tdnet
