// Bounds on what one file may ask of the machine. The twin of limits.py.
import { TDNetError } from "./errors.mjs";

const DEFAULTS = { maxPixels: 2 ** 28, maxSide: 2 ** 16, maxMetadata: 2 ** 24 };

export function limitsOf(options) {
  const limits = {};
  for (const [name, standard] of Object.entries(DEFAULTS)) {
    limits[name] = options[name] ?? standard;
    if (!(limits[name] >= 0)) {
      throw new TDNetError(`${name} is ${limits[name]}; give a number, 0 or more.`);
    }
  }
  return limits;
}

function check(limits, name, value, what, unit = "") {
  if (value <= limits[name]) return;
  const limit = `${limits[name].toLocaleString("en")} ${unit}`.trim();
  throw new TDNetError(`${what}, past the limit of ${limit}; raise ${name} if you trust it.`);
}

export function checkSize(limits, width, height) {
  const what = `the picture is ${width}x${height}`;
  if (!width || !height) throw new TDNetError(`${what}; it needs at least one pixel.`);
  check(limits, "maxSide", Math.max(width, height), what, "a side");
  check(limits, "maxPixels", width * height, what, "pixels");
}

export function checkMetadata(limits, size) {
  check(limits, "maxMetadata", size, `the metadata takes ${size} bytes`);
}
