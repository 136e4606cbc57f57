// Where everything is in a .tdn file. The twin of the Python in bitstream/; see docs/format.md.
import { crc32, inflate, RanOut, Reader, viewOf } from "./bytes.mjs";
import { damaged, TDNetError } from "./errors.mjs";
import { checkMetadata, checkSize } from "./limits.mjs";

export const PART = {
  profile: 1,
  filteredAlpha: 2,
  exact: 4,
  webpAlpha: 6,
  sketch: 7,
  lossyAlpha: 8,
  depth: 10,
  mode: 12,
  marks: 14,
  texts: 23,
  comment: 25,
  gainMap: 31,
};
export const ALPHA_PARTS = [PART.filteredAlpha, PART.webpAlpha, PART.lossyAlpha];
export const STRIDE = 8; // pixels a side in one position
export const TILE = 40; // positions a side

const MAGIC = [0x89, 0x54, 0x44, 0x4e];
const VERSION = 3;
const FLAG = { grey: 1, group: 2, blocks: 4, window: 8, exactAlpha: 16, lossless: 32, colour: 64 };
const KNOWN_FLAGS = { 1: 7, 2: 127, 3: 127 };
const NOT_DEFLATED = [PART.exact, PART.webpAlpha, PART.sketch, PART.lossyAlpha, PART.gainMap];
const EVEN_PARTS = { 1: [PART.filteredAlpha], 2: [...ALPHA_PARTS, PART.exact, PART.mode] };
EVEN_PARTS[3] = [...EVEN_PARTS[2], PART.depth, PART.marks];
const LEADING_PARTS = [PART.profile, PART.sketch, PART.depth, PART.mode];
const CHECKSUM_SIZE = 4;
const LARGEST_FILE = 2 ** 31 - 1;

const cutShort = () => damaged("it is cut short or fails its checksum");

/** A span is `{ start, end }` in the file. `bytes` is as much of the file as has arrived. */
export class Container {
  /** Checks everything but the contents of tiles and parts. */
  static whole(bytes, limits) {
    checkStart(bytes);
    const end = bytes.length - CHECKSUM_SIZE;
    if (
      end < MAGIC.length || crc32(bytes.subarray(0, end)) !== viewOf(bytes).getUint32(end, true)
    ) {
      throw cutShort();
    }
    const file = Container.begun(bytes, limits);
    if (file?.length !== bytes.length) throw cutShort();
    return file;
  }

  /** Null while the tables at the file's start have not all arrived. */
  static begun(bytes, limits) {
    try {
      return new Container(bytes, limits);
    } catch (error) {
      if (error instanceof RanOut) return null;
      throw error;
    }
  }

  constructor(bytes, limits) {
    const reader = new Reader(bytes);
    reader.take(MAGIC.length);
    checkStart(bytes);
    this.bytes = bytes;
    this.limits = limits;
    this.header = readHeader(reader, limits);
    this.parts = readParts(reader, this.header.version, limits);
    checkLayers(this.header, this.parts);
    this.#placeContents(reader);
    if (bytes.length > this.length) throw damaged("bytes follow its end");
  }

  #placeContents(reader) {
    const { version, hasMeans, grid } = this.header;
    const count = Math.ceil(grid.width / TILE) * Math.ceil(grid.height / TILE);
    this.tiles = [];
    while (this.tiles.length < count) {
      const head = { stored: version > 1 && hasMeans ? reader.varint() : 0 };
      this.tiles.push({ head, tail: { stored: reader.varint() } });
    }
    const parts = version > 1 ? [...this.parts.values()] : [];
    const later = parts.filter((part) => !LEADING_PARTS.includes(part.kind));
    let end = reader.at;
    for (
      const span of [
        ...parts.filter((part) => LEADING_PARTS.includes(part.kind)),
        ...this.tiles.map((tile) => tile.head),
        ...later.filter((part) => part.kind % 2 === 0),
        ...this.tiles.map((tile) => tile.tail),
        ...later.filter((part) => part.kind % 2 === 1),
      ]
    ) {
      span.start = end;
      span.end = end += span.stored;
    }
    this.length = end + CHECKSUM_SIZE;
    if (this.length > LARGEST_FILE) {
      throw new TDNetError("the file says that it is over 2 GB; open it with `tdnet decode`.");
    }
  }

  get alphaPart() {
    return ALPHA_PARTS.map((kind) => this.parts.get(kind)).find(Boolean);
  }

  has(span) {
    return span.end <= this.bytes.length;
  }

  /** As much of it as has arrived. */
  content(span) {
    return this.bytes.subarray(span.start, span.end);
  }

  /** Null if the file has no such part, or not yet. */
  async unpacked(kind) {
    const part = this.parts.get(kind);
    return part && this.has(part) ? inflate(this.content(part), part.size) : null;
  }
}

function checkStart(bytes) {
  if (MAGIC.some((byte, at) => bytes[at] !== byte)) {
    throw new TDNetError("this is not a .tdn file; make one with `tdnet encode`.");
  }
  const version = bytes[MAGIC.length];
  if (version === 0) throw cutShort();
  if (version > VERSION) throw tooNew(`has format version ${version}`);
}

function tooNew(need) {
  return new TDNetError(`the file ${need}, which this decoder does not know; upgrade tdnet.mjs.`);
}

function readHeader(reader, limits) {
  const version = reader.byte();
  const modelId = viewOf(reader.take(4)).getUint32(0).toString(16).padStart(8, "0");
  const flags = reader.byte();
  if (flags & ~KNOWN_FLAGS[version]) throw tooNew("has flags");
  const stepCode = viewOf(reader.take(2)).getInt16(0, true);
  if (stepCode < -10240 || stepCode > 4096) throw damaged("its step is out of range");
  const [width, height] = reader.varints(2);
  checkSize(limits, width, height);
  const isSet = (name) => (flags & FLAG[name]) !== 0;
  const group = isSet("group") ? readGroup(reader) : null;
  const window = isSet("window")
    ? readWindow(reader, width, height)
    : { left: 0, top: 0, width, height };
  const block = isSet("blocks") ? 4 : 1;
  const positions = (pixels) => block * Math.ceil(pixels / (STRIDE * block));
  return {
    version,
    modelId,
    stepCode,
    width,
    height,
    group,
    window,
    grid: { width: positions(window.width), height: positions(window.height) },
    colourFactor: isSet("colour") ? reader.take(12) : null,
    grey: isSet("grey"),
    hasMeans: isSet("blocks"),
    hasExactLayer: isSet("window"),
    exactAlpha: isSet("exactAlpha"),
    lossless: isSet("lossless"),
  };
}

function readGroup(reader) {
  const [, ...numbers] = reader.varints(5);
  if ([TILE, TILE, 32, 8].some((most, at) => numbers[at] < 1 || numbers[at] > most)) {
    throw damaged("its ranks are out of range");
  }
  return { ranks: numbers.slice(0, 3), chunks: numbers[3] };
}

function readWindow(reader, pictureWidth, pictureHeight) {
  const [left, top, width, height] = reader.varints(4);
  const fits = (start, size, whole) =>
    size > 0 && start % STRIDE === 0 &&
    (start + size === whole || (start + size < whole && size % STRIDE === 0));
  const isEmpty = left + top + width + height === 0;
  if (!isEmpty && !(fits(left, width, pictureWidth) && fits(top, height, pictureHeight))) {
    throw damaged("its learned layer is out of place");
  }
  return { left, top, width, height };
}

function readParts(reader, version, limits) {
  const parts = new Map();
  let metadata = 0;
  for (let kind, previous = 0; (kind = reader.varint()); previous = kind) {
    if (kind <= previous) throw damaged("its parts are out of order");
    if (kind % 2 === 0 && !EVEN_PARTS[version].includes(kind)) throw tooNew(`needs part ${kind}`);
    const [size, stored] = reader.varints(2);
    const part = { kind, size, stored };
    if (version === 1) {
      [part.start, part.end] = [reader.at, reader.at + stored];
      reader.take(stored);
    } else if (NOT_DEFLATED.includes(kind) && size !== stored) {
      throw damaged("a part does not have its stated size");
    }
    if (kind % 2 && kind !== PART.sketch && kind !== PART.gainMap) metadata += size;
    parts.set(kind, part);
  }
  checkMetadata(limits, metadata);
  return parts;
}

function checkLayers(header, parts) {
  const filtered = parts.get(PART.filteredAlpha);
  const sizes = parts.has(PART.depth) ? [1, 2, 4, 8] : [1]; // of one pixel's alpha
  if (filtered && !sizes.includes((filtered.size - 1) / (header.width * header.height))) {
    throw damaged("its alpha has the wrong size");
  }
  const alphas = ALPHA_PARTS.filter((kind) => parts.has(kind)).length;
  if (alphas + header.exactAlpha > 1) throw damaged("it has more than one alpha");
  const isLearned = header.window.width > 0;
  if (
    header.hasExactLayer !== parts.has(PART.exact) ||
    (isLearned && (header.exactAlpha || header.lossless)) ||
    (header.colourFactor && (header.grey || !isLearned))
  ) {
    throw damaged("its flags do not match its layers");
  }
  if (parts.has(PART.depth) && parts.has(PART.mode)) {
    throw damaged("its depth does not match its layers");
  }
  if (parts.has(PART.mode) && (isLearned || alphas)) {
    throw damaged("its mode does not match its layers");
  }
}
