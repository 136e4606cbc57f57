// A layer of lossless WebP pieces, as the exact layer and alpha are stored.
import { RanOut, Reader, wordsOf } from "./bytes.mjs";
import { PART, STRIDE } from "./container.mjs";
import { damaged } from "./errors.mjs";
import { withMachine } from "./machine.mjs";

const MOST_PIXELS = 1 << 23;
const LONGEST_SIDE = 8192;

/** Each has its box, its count of pixels and its span. There are none until their table is there. */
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
  const mustBeFull =
    part.kind !== PART.exact || header.exactAlpha || header.lossless || file.parts.has(PART.mode);
  const pieces = [];
  for (let top = 0; top < header.height; top += down) {
    for (let left = 0; left < header.width; left += across) {
      const [width, height] = [Math.min(across, header.width - left), Math.min(down, header.height - top)];
      const [held, stored] = reader.varints(2);
      const isFull = held === width * height;
      if (held > width * height || (mustBeFull && !isFull) || !held !== !stored) {
        throw damaged("an exact piece's count of pixels is out of range");
      }
      pieces.push({ left, top, width, height, held, stored, isFull });
    }
  }
  let end = part.start + reader.at;
  for (const piece of pieces) [piece.start, piece.end] = [end, (end += piece.stored)];
  if (end !== part.end) throw damaged("its exact pieces do not fill their part");
  return pieces;
}

/**
 * Calls `use(row, at)` for each row of a piece. Pixels are words, 0xAABBGGRR, and `at` is the row's
 * first in the picture. With `isMask`, alpha says which pixels the piece holds.
 */
export function eachRow(file, piece, { isMask, isGrey }, use) {
  withMachine((machine) => {
    const { left, top, width, height } = piece;
    const [stream, address] = [machine.copyIn(file.content(piece)), machine.allocate(4 * width * height)];
    machine.exports.decode_webp(stream, piece.stored, width, height, address);
    machine.exports.finish_piece(address, width * height, isMask ? piece.held : -1, isGrey);
    const pixels = wordsOf(machine.bytes(address, 4 * width * height));
    for (let y = 0; y < height; y++) {
      use(pixels.subarray(y * width, (y + 1) * width), (top + y) * file.header.width + left);
    }
  });
}
