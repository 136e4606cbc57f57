// The learned layer, which grows sharper as its tiles arrive.
import { MODELS, OTHER_MODELS } from "./built.mjs";
import { RanOut, Reader } from "./bytes.mjs";
import { PART, STRIDE, TILE } from "./container.mjs";
import { damaged, TDNetError } from "./errors.mjs";
import { withMachine } from "./machine.mjs";

// How much of a tile has arrived.
const [NOTHING, SKETCH, MEANS, WHOLE] = [0, 1, 2, 3];
const TILE_PIXELS = TILE * STRIDE;
const REACH = 8 * STRIDE; // of a tile, in pixels beyond its edge
const MOST_BAND_BYTES = 1 << 26; // which bounds the module's memory

export function checkModel({ modelId, hasMeans }) {
  if (modelId in OTHER_MODELS) {
    throw new TDNetError(
      `the file was made with the ${OTHER_MODELS[modelId]} model ${modelId}, which no browser ` +
        "runs; open it with `tdnet decode`, or encode it again with the default model.",
    );
  }
  if (!(modelId in MODELS)) {
    throw new TDNetError(
      `the file was made with model ${modelId}, and this decoder has only ` +
        `${Object.keys(MODELS).join(", ")}; run \`make web\` again, with that model's engine ` +
        "folder in TDNET_MODELS, or from a newer release.",
    );
  }
  if (!hasMeans) throw damaged("its flags do not match its model");
}

export class LearnedLayer {
  /** RGBA, of the window's size. */
  pixels = null;
  #shown = [];

  /**
   * Decodes the rows that newly arrived tiles reach, and returns whether there were any. Only the
   * `areas`, which are boxes of positions, are then right. With a `depth`, the pixels are as it shows them.
   */
  update(file, areas, depth) {
    const { window, grid, modelId } = file.header;
    const streams = streamsOf(file);
    const isNew = (stream, tile) => stream.stage !== this.#shown[tile];
    if (!streams.some(isNew) || streams.every((stream) => stream.stage === NOTHING)) return false;
    const topOf = (tile) => Math.floor(tile / Math.ceil(grid.width / TILE)) * TILE_PIXELS;
    const top = Math.max(topOf(streams.findIndex(isNew)) - REACH, 0);
    const bottom = Math.min(
      topOf(streams.findLastIndex(isNew)) + TILE_PIXELS + REACH,
      window.height,
    );
    this.pixels ??= new Uint8ClampedArray(4 * window.width * window.height);
    withMachine((machine) => {
      const request = writeRequest(machine, file.header, streams, areas);
      this.#decodeRows(machine, machine.model(modelId), request, window.width, top, bottom, depth);
    });
    this.#shown = streams.map((stream) => stream.stage);
    return true;
  }

  #decodeRows(machine, model, request, width, top, bottom, depth) {
    const pitch = (depth ? 12 : 4) * width; // bytes: three floats a pixel, or RGBA
    const bandHeight = Math.min(
      Math.ceil(MOST_BAND_BYTES / (pitch * STRIDE)) * STRIDE,
      bottom - top,
    );
    const band = machine.allocate(pitch * bandHeight);
    for (let from = top; from < bottom; from += bandHeight) {
      const to = Math.min(from + bandHeight, bottom);
      machine.exports.decode_learned(model, request, width, from, to, band, !!depth);
      const rows = this.pixels.subarray(4 * width * from, 4 * width * to);
      if (depth) {
        const signal = new Float32Array(machine.exports.memory.buffer, band, (3 * rows.length) / 4);
        depth.show(rows.fill(255), signal, 3, 1);
      } else {
        rows.set(machine.bytes(band, rows.length));
      }
    }
  }
}

/** The best that has arrived of each tile. A scale other than 0 says that it holds only means. */
function streamsOf(file) {
  const sketch = sketchOf(file);
  const firstSketched = file.tiles.length - sketch.streams.length;
  return file.tiles.map(({ head, tail }, tile) => {
    if (file.has(tail)) {
      return {
        stage: WHOLE,
        scale: 0,
        chunks: [head, tail].map((span) => file.content(span)),
      };
    }
    if (file.header.version > 1 && file.has(head)) {
      return { stage: MEANS, scale: 1, chunks: [file.content(head)] };
    }
    if (tile < firstSketched) return { stage: NOTHING, scale: 1, chunks: [] };
    return { stage: SKETCH, scale: sketch.scale, chunks: [sketch.streams[tile - firstSketched]] };
  });
}

/** Coarse means for the last tiles, which stand in until their own arrive. */
function sketchOf(file) {
  const part = file.parts.get(PART.sketch);
  if (!part || !file.has(part) || file.has(file.tiles.at(-1).head)) return { streams: [] };
  const reader = new Reader(file.content(part));
  try {
    const [scale, count] = reader.varints(2);
    const streams = reader.varints(count).map((size) => reader.take(size));
    if (scale >= 2 && scale <= 1024 && count <= file.tiles.length && reader.at === part.size) {
      return { scale, streams };
    }
  } catch (error) {
    if (!(error instanceof RanOut)) throw error;
  }
  throw damaged("its sketch is out of range");
}

/** The Request of native/learned.cpp. Returns its address. */
function writeRequest(machine, header, streams, areas) {
  const { grid, stepCode, group, grey, colourFactor, modelId } = header;
  const copyIn = (numbers) => machine.copyIn(new Uint8Array(Int32Array.from(numbers).buffer));
  const sizeOf = (stream) => stream.chunks.reduce((size, chunk) => size + chunk.length, 0);
  const words = [
    grid.height,
    grid.width,
    stepCode,
    group?.chunks ?? 0,
    ...(group?.ranks ?? [0, 0, 0]),
  ];
  words.push(
    MODELS[modelId].aligned,
    MODELS[modelId].levelsAtMaxima,
    grey,
    colourFactor ? machine.copyIn(colourFactor) : 0,
  );
  words.push(
    copyIn(areas.flatMap(({ left, top, right, bottom }) => [left, top, right, bottom])),
    areas.length,
  );
  let address = machine.allocate(streams.reduce((size, stream) => size + sizeOf(stream), 0));
  for (const stream of streams) {
    words.push(address, sizeOf(stream), stream.scale);
    for (const chunk of stream.chunks) {
      machine.bytes(address, chunk.length).set(chunk);
      address += chunk.length;
    }
  }
  return copyIn(words);
}
