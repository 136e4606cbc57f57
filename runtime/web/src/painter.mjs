// A file's pixels: the exact layer over the learned one, and alpha. The twin of coding/decoding.py.
import { wordsOf } from "./bytes.mjs";
import { Container, PART } from "./container.mjs";
import { damaged, TDNetError } from "./errors.mjs";
import { checkModel, LearnedLayer } from "./learned.mjs";
import { prepare } from "./machine.mjs";
import { readMode } from "./modes.mjs";
import { eachRow, readPieces } from "./pieces.mjs";

const BLACK = 0xff000000 | 0;

/** Paints one file, again and again as more of it arrives. It keeps what is slow to make. */
export class Painter {
  #learned = new LearnedLayer();
  #alpha = null;
  #piecesShown = 0;

  /** RGBA. Before the file's end, it is null if there is nothing new that is fit to show. */
  async paint(file, isLast) {
    const { header, alphaPart } = file;
    const exactPart = file.parts.get(PART.exact);
    const pieces = exactPart ? readPieces(file, exactPart) : [];
    const isLearned = header.window.width > 0 && !(pieces.length && pieces.every((piece) => piece.isFull));
    // What lies under alpha or an exact layer is filler, and must not be seen bare.
    if ([alphaPart, isLearned && exactPart].some((part) => part && !file.has(part))) return null;
    if (isLearned) checkModel(header);
    await prepare(isLearned);

    const arrived = pieces.filter((piece) => file.has(piece));
    const isNew = isLearned ? this.#learned.update(file) : arrived.length > this.#piecesShown;
    if (!isNew && !isLast) return null;
    this.#piecesShown = arrived.length;
    const pixels = this.#ground(header, isLast);
    const mode = await readMode(file);
    for (const piece of arrived) paintPiece(file, piece, pixels, mode);
    if (alphaPart) {
      const alpha = (this.#alpha ??= await readAlpha(file, alphaPart));
      for (let i = 0; i < alpha.length; i++) pixels[4 * i + 3] = alpha[i];
    }
    return pixels;
  }

  #ground({ width, height, window }, isLast) {
    const learned = this.#learned.pixels;
    if (learned?.length === 4 * width * height) return isLast ? learned : learned.slice();
    const pixels = new Uint8ClampedArray(4 * width * height);
    if (learned || isLast) wordsOf(pixels).fill(BLACK); // pieces still to come are left clear
    for (let y = 0, row = 4 * window.width; learned && y < window.height; y++) {
      pixels.set(learned.subarray(y * row, (y + 1) * row), 4 * ((window.top + y) * width + window.left));
    }
    return pixels;
  }
}

function paintPiece(file, piece, pixels, mode) {
  if (!piece.held) return;
  const words = wordsOf(pixels);
  const isMask = !file.header.exactAlpha && !mode;
  eachRow(file, piece, { isMask, isGrey: file.header.grey }, (row, at) => {
    if (!piece.isFull) return blend(row, words, at);
    words.set(row, at);
    if (mode) convert(mode, pixels, at, row.length, file.header.exactAlpha);
  });
}

function convert(mode, pixels, at, count, hasFourthPlane) {
  for (let i = 4 * at; i < 4 * (at + count); i += 4) {
    if (!hasFourthPlane) pixels[i + 3] = 255;
    mode.convert(pixels, i);
  }
}

function blend(row, words, at) {
  for (let x = 0; x < row.length; x++) {
    const over = row[x];
    const alpha = over >>> 24;
    if (alpha === 255) {
      words[at + x] = over;
    } else if (alpha) {
      let blended = BLACK;
      for (let shift = 0; shift < 24; shift += 8) {
        const sum = ((over >> shift) & 255) * alpha + ((words[at + x] >> shift) & 255) * (255 - alpha);
        blended |= ((sum + 127) / 255) << shift;
      }
      words[at + x] = blended;
    }
  }
}

/** One byte a pixel. */
async function readAlpha(file, part) {
  const { width, height } = file.header;
  if (part.kind === PART.filteredAlpha) return unfiltered(await file.unpacked(part.kind), width);
  const alpha = new Uint8Array(width * height);
  // A byte takes the lowest of a word, which is its grey.
  if (part.kind === PART.lossyAlpha) {
    alpha.set(wordsOf(await new Painter().paint(innerFile(file, part), true)));
  } else {
    for (const piece of readPieces(file, part)) {
      eachRow(file, piece, { isMask: true, isGrey: true }, (row, at) => alpha.set(row, at));
    }
  }
  return alpha;
}

function unfiltered(content, width) {
  const [filter, alpha] = [content[0], content.subarray(1)];
  if (filter > 2) throw damaged("its alpha has an unknown filter");
  for (let i = width; filter > 0 && i < alpha.length; i++) alpha[i] += alpha[i - width];
  for (let start = 0; filter > 1 && start < alpha.length; start += width) {
    for (let i = start + 1; i < start + width; i++) alpha[i] += alpha[i - 1];
  }
  return alpha;
}

/** It may have no alpha of its own, so files cannot nest any deeper. */
function innerFile(file, part) {
  let inner;
  try {
    inner = Container.whole(file.content(part), file.limits);
  } catch (error) {
    throw error instanceof TDNetError ? damaged("its alpha is not a picture") : error;
  }
  const fits = ["width", "height", "modelId"].every((key) => inner.header[key] === file.header[key]);
  if (!fits || !inner.header.grey || inner.header.exactAlpha || inner.alphaPart || inner.parts.has(PART.mode)) {
    throw damaged("its alpha does not suit it");
  }
  return inner;
}
