// A deep picture's values, as an ordinary screen shows them. See "Deep pictures" in docs/format.md.
import { viewOf } from "./bytes.mjs";
import { PART } from "./container.mjs";
import { damaged } from "./errors.mjs";

const DEPTH_SIZES = [69, 105]; // the longer ends with light levels, which only an HDR screen needs
const LARGEST = 1e38;
const STEPS = 1 << 14; // of a table from 0 to 1
const [LINEAR, PQ, HLG] = [8, 16, 18];
const PAPER_NITS = 203;
const KNEE = 0.6; // the light above which highlights are pressed together
const LUMINANCE = [0.2627, 0.678, 0.0593];

const clamped = (x) => Math.min(Math.max(x, 0), 1);
const tableOf = (Kind, at) => Kind.from({ length: STEPS + 2 }, (_, n) => at(n / STEPS));

function halfAt(view, at) {
  const bits = view.getUint16(at, true);
  const [sign, power, fraction] = [bits >> 15 ? -1 : 1, (bits >> 10) & 31, (bits & 1023) / 1024];
  if (power === 31) return fraction ? NaN : sign * Infinity;
  return sign * (power ? (1 + fraction) * 2 ** (power - 15) : fraction * 2 ** -14);
}

// By kind and size, each reads the value at a byte of a DataView.
const READERS = {
  u1: (view, at) => view.getUint8(at),
  u2: (view, at) => view.getUint16(at, true),
  u4: (view, at) => view.getUint32(at, true),
  u8: (view, at) => Number(view.getBigUint64(at, true)),
  i1: (view, at) => view.getInt8(at),
  i2: (view, at) => view.getInt16(at, true),
  i4: (view, at) => view.getInt32(at, true),
  i8: (view, at) => Number(view.getBigInt64(at, true)),
  f2: halfAt,
  f4: (view, at) => view.getFloat32(at, true),
  f8: (view, at) => view.getFloat64(at, true),
};

// Each gives a sample's light, before HLG's gain.
const TO_LIGHT = {
  [LINEAR]: (x) => Math.max(x, 0),
  [PQ]: (x) => {
    const root = clamped(x) ** (32 / 2523);
    const ratio = Math.max(root - 107 / 128, 0) / (2413 / 128 - (2392 / 128) * root);
    return (10000 / PAPER_NITS) * ratio ** (8192 / 1305);
  },
  [HLG]: (x) =>
    x <= 0.5
      ? clamped(x) ** 2 / 3
      : (Math.exp((clamped(x) - 0.55991073) / 0.17883277) + 0.28466892) / 12,
};
const hlgGain = (luminance) => (1000 / PAPER_NITS) * luminance ** 0.2;
const srgb = (light) => (light > 0.0031308 ? 1.055 * light ** (1 / 2.4) - 0.055 : 12.92 * light);

/** It is null for a picture of bytes. The file's depth and marks must have arrived. */
export async function readDepth(file) {
  if (!file.parts.has(PART.depth)) return null;
  const { size } = file.parts.get(PART.depth);
  if (!DEPTH_SIZES.includes(size)) throw damaged("its depth has the wrong size");
  const depth = new Depth(await file.unpacked(PART.depth), file.header);
  const marks = file.parts.get(PART.marks);
  if (marks) await depth.readMarks(file, marks);
  return depth;
}

class Depth {
  #marks = null;

  constructor(content, { width, height, grey, colourFactor }) {
    const [code, size, bits, , transfer] = content;
    const kind = String.fromCharCode(code);
    const numbers = Array.from({ length: 8 }, (_, n) => READERS.f8(viewOf(content), 5 + 8 * n));
    const [low, high, knee, power, black, white, opaque, noData] = numbers;
    Object.assign(this, { size, transfer, black, white, opaque, read: READERS[kind + size] });
    const isSound = this.read && bits >= 1 && bits <= 8 * size && low <= high && knee >= 0 &&
      power >= 1 / 16 && power <= 2 && black !== white && opaque > 0 &&
      numbers.slice(0, 7).every((number) => Math.abs(number) <= LARGEST);
    if (!isSound) throw damaged("its depth is out of range");

    this.noData = kind + size === "f4" ? Math.fround(noData) : noData;
    this.planes = grey ? 1 : 3;
    this.isGrey = grey || colourFactor;
    this.samples = width * height * this.planes;
    const curve = (v) => Math.sign(v) * ((Math.abs(v) + knee) ** power - knee ** power);
    const back = (c) => Math.sign(c) * ((Math.abs(c) + knee ** power) ** (1 / power) - knee);
    const [start, span] = [curve(low), curve(high) - curve(low)];
    this.lights = tableOf(Float64Array, (signal) => this.#lightOf(back(start + signal * span)));
    const top = this.#lightOf(high);
    this.peak = transfer in TO_LIGHT ? top * (transfer === HLG ? hlgGain(top) : 1) : 1;
    const encoded = transfer in TO_LIGHT ? srgb : (x) => x;
    this.levels = tableOf(Uint8ClampedArray, (light) => 255 * encoded(light));
  }

  async readMarks(file, part) {
    const mapSize = Math.ceil(this.samples / 8);
    const wrongSize = () => damaged("its marks have the wrong size");
    if (part.size < mapSize || part.size > mapSize + this.samples * this.size) throw wrongSize();
    const content = await file.unpacked(part.kind);
    const [map, values] = [content.subarray(0, mapSize), viewOf(content.subarray(mapSize))];
    const isShared = values.byteLength === this.size;
    if (!isShared && values.byteLength !== countOnes(map) * this.size) {
      throw wrongSize();
    }
    this.#marks = { map, values, stride: isShared ? 0 : this.size };
  }

  /** It writes the colours of RGBA `pixels`. Each has `pitch` numbers of `signal`, up to `most`. */
  show(pixels, signal, pitch, most) {
    const { isGrey, lights, levels, peak } = this;
    const ease = ((1 - KNEE) / (peak - KNEE)) ** 2;
    const own = new Float64Array(3);
    for (let i = 0; 4 * i < pixels.length; i++) {
      for (let c = 0, at = pitch * i; c < 3; c++) {
        const level = isGrey ? (signal[at] + signal[at + 1] + signal[at + 2]) / 3 : signal[at + c];
        const place = level * (STEPS / most);
        const step = place | 0;
        own[c] = lights[step] + (place - step) * (lights[step + 1] - lights[step]);
      }
      let factor = this.transfer === HLG
        ? hlgGain(LUMINANCE[0] * own[0] + LUMINANCE[1] * own[1] + LUMINANCE[2] * own[2])
        : 1;
      const greatest = factor * Math.max(own[0], own[1], own[2]);
      if (peak > 1 && greatest > KNEE) { // one factor for the three colours keeps the hue
        const above = (greatest - KNEE) / (1 - KNEE);
        factor *= (KNEE + ((1 - KNEE) * above * (1 + above * ease)) / (1 + above)) / greatest;
      }
      for (let c = 0; c < 3; c++) {
        pixels[4 * i + c] = levels[(clamped(own[c] * factor) * STEPS + 0.5) | 0];
      }
    }
  }

  /** The RGBA `pixels` are the whole picture's. */
  layMarks(pixels) {
    if (!this.#marks) return;
    const { map, values, stride } = this.#marks;
    for (let sample = 0, at = 0; sample < this.samples; sample++) {
      if (!(map[Math.floor(sample / 8)] & (128 >> (sample % 8)))) continue;
      const value = this.read(values, at);
      const isGap = !(Math.abs(value) < LARGEST && value !== this.noData);
      const first = 4 * Math.floor(sample / this.planes) + (sample % this.planes);
      const level = isGap && value !== Infinity ? 0 : 255 * this.#shareOf(value);
      if (isGap || !(this.transfer in TO_LIGHT)) pixels.fill(level, first, first + 3 / this.planes);
      at += stride;
    }
  }

  /** It turns alpha in the values' type, with all the lowest bytes first, into 255ths. */
  alphaOf(planes) {
    const alpha = new Uint8ClampedArray(planes.length / this.size);
    const value = new DataView(new ArrayBuffer(this.size));
    return alpha.map((_, i) => {
      for (let n = 0; n < this.size; n++) value.setUint8(n, planes[n * alpha.length + i]);
      return (255 * this.read(value, 0)) / this.opaque;
    });
  }

  #lightOf(value) {
    const x = this.#shareOf(value);
    return TO_LIGHT[this.transfer]?.(x) ?? x;
  }

  #shareOf(value) {
    return (value - this.black) / (this.white - this.black);
  }
}

function countOnes(bytes) {
  let ones = 0;
  for (let byte of bytes) {
    for (; byte; byte &= byte - 1) ones++;
  }
  return ones;
}
