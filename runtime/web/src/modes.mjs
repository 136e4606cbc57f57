// The colours that a lossless file's values stand for, where they are not grey or RGB.
import { PART } from "./container.mjs";
import { damaged } from "./errors.mjs";

// A conversion changes the RGBA at `i` in place. Grey fills the first three bytes.
function fromBits(pixels, i) {
  pixels[i] = pixels[i + 1] = pixels[i + 2] = pixels[i] && 255;
}

function fromPremultiplied(pixels, i) {
  const alpha = pixels[i + 3];
  for (let c = i; alpha && c < i + 3; c++) pixels[c] = Math.floor((255 * pixels[c]) / alpha);
}

function fromYCbCr(pixels, i) {
  const [luma, blue, red] = [pixels[i], pixels[i + 1] - 128, pixels[i + 2] - 128];
  pixels[i] = luma + 1.402 * red;
  pixels[i + 1] = luma - 0.344136 * blue - 0.714136 * red;
  pixels[i + 2] = luma + 1.772 * blue;
}

function fromHSV(pixels, i) {
  const [sixths, saturation, value] = [(6 * pixels[i]) / 255, pixels[i + 1] / 255, pixels[i + 2]];
  for (let c = 0; c < 3; c++) {
    const turn = (5 - 2 * c + sixths) % 6;
    pixels[i + c] = value * (1 - saturation * Math.max(Math.min(turn, 4 - turn, 1), 0));
  }
}

// From XYZ, as shares of the white D50, to linear sRGB.
const TO_SRGB = [
  [3.0217, -1.6169, -0.4048],
  [-0.9437, 1.9161, 0.0276],
  [0.0694, -0.229, 1.1596],
];
const expanded = (root) => (root > 6 / 29 ? root ** 3 : (108 / 841) * (root - 4 / 29));

function fromLab(pixels, i) {
  const lightness = (pixels[i] / 2.55 + 16) / 116;
  const x = expanded(lightness + (pixels[i + 1] - 128) / 500);
  const [y, z] = [expanded(lightness), expanded(lightness - (pixels[i + 2] - 128) / 200)];
  for (let c = 0; c < 3; c++) {
    const light = TO_SRGB[c][0] * x + TO_SRGB[c][1] * y + TO_SRGB[c][2] * z;
    pixels[i + c] = 255 * (light > 0.0031308 ? 1.055 * light ** (1 / 2.4) - 0.055 : 12.92 * light);
  }
}

function fromCMYK(pixels, i) {
  for (let c = i; c < i + 3; c++) pixels[c] = ((255 - pixels[c]) * (255 - pixels[i + 3])) / 255;
  pixels[i + 3] = 255;
}

function fromPadded(pixels, i) {
  pixels[i + 3] = 255;
}

function fromPalette(rows, hasOwnAlpha) {
  const count = rows.length / 4;
  const colours = new Uint8Array(4 * 256);
  for (let n = 0; n < 256; n++) {
    const [green, red, blue, alpha] = n < count
      ? [0, 1, 2, 3].map((row) => rows[row * count + n])
      : [0, 0, 0, 255];
    colours.set([red + green, green, blue + green, alpha], 4 * n);
  }
  return (pixels, i) => {
    const entry = 4 * pixels[i];
    for (let c = 0; c < (hasOwnAlpha ? 3 : 4); c++) pixels[i + c] = colours[entry + c];
  };
}

// In the order of their codes. The profile of a mode with its own space does not suit the result.
const MODES = [
  { planes: 1, convert: fromBits },
  { planes: 1, isIndexed: true },
  { planes: 2, isIndexed: true },
  { planes: 2, convert: fromPremultiplied },
  { planes: 3, convert: fromYCbCr },
  { planes: 3, convert: fromHSV },
  { planes: 3, convert: fromLab, hasOwnSpace: true },
  { planes: 4, convert: fromCMYK, hasOwnSpace: true },
  { planes: 4, convert: fromPremultiplied },
  { planes: 4, convert: fromPadded },
];

/** Null if the file has no other mode, or its part has not arrived. */
export async function readMode(file) {
  const size = file.parts.get(PART.mode)?.size ?? 1;
  if (size % 4 !== 1 || size > 1 + 4 * 256) throw damaged("its palette has the wrong size");
  const content = await file.unpacked(PART.mode);
  if (!content) return null;
  const mode = MODES[content[0]];
  if (!mode) throw damaged("its mode is unknown");
  const { grey, exactAlpha, lossless } = file.header;
  if (
    mode.planes !== (grey ? 1 : 3) + exactAlpha || !(mode.isIndexed || (lossless && size === 1))
  ) {
    throw damaged("its mode does not match its layers");
  }
  return mode.isIndexed ? { convert: fromPalette(content.subarray(1), exactAlpha) } : mode;
}
