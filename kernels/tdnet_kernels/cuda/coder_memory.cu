// What a warp keeps while it codes a tile.

namespace tdnet {

constexpr int kNoRoom = kFaults;  // a status that is no fault of the stream
constexpr int kMostUnits = 128, kRowsKept = 4;

struct Shared {
  union {
    Vector<State, 4> states[NEAR_DECISIONS * kContexts / 4];  // the busiest decisions'
    SideModels side_models;                                   // between the two grids
  };
  State end_states[kScaleBins];
  NumberModel escape;
  uint8_t dropped_rows[kMaxTileSide], dropped_columns[kMaxTileSide], dropped_channels[kMaxWidth];

  // The last rows: each position's first entry, and one past its last channel.
  int starts[kRowsKept][kMaxTileSide + 1];
  uint8_t reaches[2][kMaxTileSide];

  // Up to 32 terms of a sum: a row of a table, and the two numbers that multiply it.
  Vector<int, TERMS_AT_ONCE> rows[kWarp / TERMS_AT_ONCE];
  Vector<int, TERMS_AT_ONCE> values[kWarp / TERMS_AT_ONCE], magnitudes[kWarp / TERMS_AT_ONCE];

  // The position being coded.
  unsigned same_channel_scales[kMaxWidth];
  Vector<int, kOctet> units[kMostUnits / kOctet];  // the inputs of a dense layer
  int predictions[kWarp + 1], outcome;
  short given[kWarp];  // a writer's symbols in the run being coded
};
static_assert(sizeof(Shared) <= SHARED_BYTES, "the launcher sets this much aside");

__shared__ Shared shared;

// Each resident warp has one in global memory. `Entries` is a power of two, and holds those of two
// rows and one position.
template <int Entries>
struct Scratch {
  static constexpr int kEntryMask = Entries - 1;
  Vector<State, 4> states[kDecisions * kContexts / 4];  // the first few are in `shared` instead
  int64_t planes[kRowsKept][kMaxTileSide][kMeanPlanes];
  unsigned entries[Entries];
};

// An element of an array of vectors.
template <class Value, int Count>
TDNET_INLINE Value& flat(Vector<Value, Count>* vectors, unsigned index) {
  return reinterpret_cast<Value*>(vectors)[index];
}

// The `Model` of symbol_syntax.h.
struct SymbolModel {
  static_assert(NEAR_DECISIONS == 1 || NEAR_DECISIONS == 4, "the first, or also the early ones");

  TDNET_INLINE void start(const Tables& tables, const Vector<State, 4>* states) {
    constexpr int kNearVectors = NEAR_DECISIONS * kContexts / 4;
    for (int i = lane(); i < kNearVectors; i += kWarp) shared.states[i] = states[i];
    for (int i = kNearVectors + lane(); i < kStateCount / 4; i += kWarp) far[i] = states[i];
    for (int i = lane(); i < kScaleBins; i += kWarp) shared.end_states[i] = tables.end_states[i];
    if (lane() == 0) shared.escape.start();
  }

  TDNET_INLINE State& first(unsigned context) { return flat(shared.states, context); }
  TDNET_INLINE State& early(unsigned context, unsigned index) {
    if (NEAR_DECISIONS == 1) return late(context, index);
    return flat(shared.states, (1 + index) * kContexts + context);
  }
  TDNET_INLINE State& late(unsigned context, unsigned index) {
    return flat(far, (1 + index) * kContexts + context);
  }
  TDNET_INLINE int shift(unsigned scale_bin) const { return shifts[scale_bin]; }
  TDNET_INLINE NumberModel& escape() { return shared.escape; }

  Vector<State, 4>* far;
  const uint8_t* shifts;
};

}  // namespace tdnet
