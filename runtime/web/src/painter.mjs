// A file's pixels: the exact layer over the learned one, and alpha. The twin of decoding/compose.py.
import { wordsOf } from "./bytes.mjs";
import { Container, PART } from "./container.mjs";
import { readDepth } from "./depth.mjs";
import { damaged, TDNetError } from "./errors.mjs";
import { checkModel, LearnedLayer } from "./learned.mjs";
import { prepare } from "./machine.mjs";
import { layOver, shownAreas } from "./mixing.mjs";
import { readMode } from "./modes.mjs";
import { PieceLayer, readPieces } from "./pieces.mjs";

/** Paints one file, again and again as more of it arrives. It keeps what is slow to make. */
export class Painter {
  #learned = new LearnedLayer();
  #exact = null;
  #alpha = null;
  #depth = null;

  /** RGBA. Before the file's end, it is null if there is nothing new that is fit to show. */
  async paint(file, isLast) {
    const { header, alphaPart } = file;
    const exactPart = file.parts.get(PART.exact);
    const pieces = exactPart ? readPieces(file, exactPart) : [];
    if (exactPart && !pieces.length) return null;
    const isCovered = exactPart && pieces.every((piece) => piece.isFull);
    // What lies under alpha, marks or an exact layer is filler, and must not be seen bare.
    const needed = [alphaPart, !isCovered && exactPart];
    needed.push(file.parts.get(PART.depth), file.parts.get(PART.marks));
    if (needed.some((part) => part && !file.has(part))) return null;
    const depth = this.#depth ??= await readDepth(file);
    const isLearned = !isCovered && header.window.width > 0;
    if (isLearned) checkModel(header);
    await prepare(isLearned ? header.modelId : null);

    let isNew = false;
    if (exactPart) {
      const mode = await readMode(file);
      this.#exact ??= new PieceLayer(header, {
        isMask: !header.exactAlpha && !mode,
        isGrey: header.grey,
        mode,
      });
      isNew = this.#exact.update(file, pieces);
    }
    if (isLearned) {
      const whole = { left: 0, top: 0, right: header.grid.width, bottom: header.grid.height };
      isNew = this.#learned.update(
        file,
        exactPart ? shownAreas(this.#exact, header.window) : [whole],
        exactPart ? null : depth,
      );
    }
    if (!isNew && !isLast) return null;
    const top = (this.#exact ?? this.#learned).pixels;
    const pixels = isLast ? top : top.slice();
    if (exactPart && !isCovered) layOver(pixels, this.#exact, this.#learned.pixels, header);
    if (exactPart) depth?.show(pixels, pixels, 4, 255);
    depth?.layMarks(pixels);
    if (alphaPart) setAlpha(pixels, this.#alpha ??= await readAlpha(file, alphaPart, depth));
    return pixels;
  }
}

function setAlpha(pixels, alpha) {
  for (let i = 0; i < alpha.length; i++) pixels[4 * i + 3] = alpha[i];
}

/** One byte a pixel. */
async function readAlpha(file, part, depth) {
  if (part.kind === PART.filteredAlpha) {
    const { width, height } = file.header;
    const size = (part.size - 1) / (width * height);
    if (size > 1 && size !== depth.size) throw damaged("its alpha has the wrong size");
    const planes = unfiltered(await file.unpacked(part.kind), width, width * height);
    return size > 1 ? depth.alphaOf(planes) : planes;
  }
  const lowestBytes = (grey) => new Uint8Array(wordsOf(grey));
  if (part.kind === PART.lossyAlpha) {
    return lowestBytes(await new Painter().paint(innerFile(file, part), true));
  }
  const layer = new PieceLayer(file.header, { isMask: true, isGrey: true });
  layer.update(file, readPieces(file, part));
  return lowestBytes(layer.pixels);
}

/** A value's higher bytes are `area` apart. */
function unfiltered(content, width, area) {
  const [filter, alpha] = [content[0], content.subarray(1)];
  if (filter > 2) throw damaged("its alpha has an unknown filter");
  const add = (first, back) => {
    for (let i = first, sum = 0; i < alpha.length; i += area) {
      alpha[i] = sum = alpha[i] + alpha[i - back] + (sum >> 8);
    }
  };
  for (let i = width; filter > 0 && i < area; i++) add(i, width);
  for (let start = 0; filter > 1 && start < area; start += width) {
    for (let i = start + 1; i < start + width; i++) add(i, 1);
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
  const fits = ["width", "height", "modelId"].every((key) =>
    inner.header[key] === file.header[key]
  );
  if (
    !fits || !inner.header.grey || inner.header.exactAlpha || inner.alphaPart ||
    inner.parts.has(PART.mode) || inner.parts.has(PART.depth)
  ) {
    throw damaged("its alpha does not suit it");
  }
  return inner;
}
