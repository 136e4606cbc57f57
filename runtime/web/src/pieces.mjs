// A layer of lossless WebP pieces, as the exact layer and alpha are stored.
import { RanOut, Reader } from "./bytes.mjs";
import { PART, STRIDE } from "./container.mjs";
import { damaged } from "./errors.mjs";
import { withMachine } from "./machine.mjs";

const MOST_PIXELS = 1 << 23;
const LONGEST_SIDE = 8192;
const MOST_SMALL_PIECES = 4096;
const SMALL_PIECE_PIXELS = 1 << 15;

/** Each has its box, count of pixels and span. There are none until their table is there. */
export function readPieces(file, part) {
  try {
    return piecesOf(file, part);
  } catch (error) {
    if (!(error instanceof RanOut)) throw error;
    if (file.has(part)) throw damaged("it is cut short");
    return [];
  }
}

function piecesOf(file, part) {
  const { header } = file;
  const reader = new Reader(file.content(part));
  const [across, down] = reader.varints(2);
  const fits = (side) => side > 0 && side <= LONGEST_SIDE && side % STRIDE === 0;
  if (!fits(across) || !fits(down) || across * down > MOST_PIXELS) {
    throw damaged("its exact pieces' size is out of range");
  }
  const count = Math.ceil(header.width / across) * Math.ceil(header.height / down);
  if (count > MOST_SMALL_PIECES && across * down < SMALL_PIECE_PIXELS) {
    throw damaged("it has too many exact pieces");
  }
  const mustBeFull = part.kind !== PART.exact || header.exactAlpha || header.lossless ||
    file.parts.has(PART.mode);
  const pieces = [];
  for (let top = 0; top < header.height; top += down) {
    for (let left = 0; left < header.width; left += across) {
      const [width, height] = [
        Math.min(across, header.width - left),
        Math.min(down, header.height - top),
      ];
      const [held, stored] = reader.varints(2);
      const isFull = held === width * height;
      if (held > width * height || (mustBeFull && !isFull) || !held !== !stored) {
        throw damaged("an exact piece's count of pixels is out of range");
      }
      pieces.push({ left, top, width, height, held, stored, isFull });
    }
  }
  let end = part.start + reader.at;
  for (const piece of pieces) [piece.start, piece.end] = [end, end += piece.stored];
  if (end !== part.end) throw damaged("its exact pieces do not fill their part");
  return pieces;
}

/** A picture's worth of pieces, each decoded once, as it arrives. What none holds is clear. */
export class PieceLayer {
  #decoded = 0;

  /** With `isMask`, alpha says which pixels are held. `mode` is one of modes.mjs, or null. */
  constructor({ width, height }, { isMask, isGrey, mode = null }) {
    Object.assign(this, { width, isMask, isGrey, mode });
    this.pixels = new Uint8ClampedArray(4 * width * height);
    this.across = Math.ceil(width / STRIDE);
    /** For a mask: 1 at each position, row by row, that has a pixel that is not opaque. */
    this.seeThrough = new Uint8Array(this.across * Math.ceil(height / STRIDE)).fill(1);
  }

  /** Returns whether any piece was new. */
  update(file, pieces) {
    const fresh = pieces.slice(this.#decoded).filter((piece) => file.has(piece));
    for (const piece of fresh) {
      if (piece.held) withMachine((machine) => this.#decode(machine, file, piece));
    }
    this.#decoded += fresh.length;
    return fresh.length > 0;
  }

  #decode(machine, file, piece) {
    const { left, top, width, height } = piece;
    const [stream, rgba] = [
      machine.copyIn(file.content(piece)),
      machine.allocate(4 * width * height),
    ];
    machine.exports.decode_webp(stream, piece.stored, width, height, rgba);
    if (this.isGrey) machine.exports.spread_green(rgba, width * height);
    if (this.isMask) {
      const [across, down] = [width, height].map((side) => Math.ceil(side / STRIDE));
      const found = machine.allocate(across * down);
      machine.exports.check_mask(rgba, width, height, piece.held, found);
      const corner = (top * this.across + left) / STRIDE;
      copyRows(machine.bytes(found, across * down), across, this.seeThrough, corner, this.across);
    }
    const pixels = new Uint8ClampedArray(machine.exports.memory.buffer, rgba, 4 * width * height);
    if (this.mode) convertAll(this.mode, pixels, file.header.exactAlpha);
    copyRows(pixels, 4 * width, this.pixels, 4 * (top * this.width + left), 4 * this.width);
  }
}

function copyRows(rows, length, target, first, pitch) {
  if (length === pitch) return target.set(rows, first);
  for (let y = 0; y * length < rows.length; y++) {
    target.set(rows.subarray(y * length, (y + 1) * length), first + y * pitch);
  }
}

function convertAll(mode, pixels, hasFourthPlane) {
  for (let i = 0; i < pixels.length; i += 4) {
    if (!hasFourthPlane) pixels[i + 3] = 255;
    mode.convert(pixels, i);
  }
}
