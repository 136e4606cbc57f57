// A picture as an uncompressed PNG. That is the one way to give a browser pixels with a profile.
import { crc32, viewOf } from "./bytes.mjs";

const SIGNATURE = Uint8Array.of(0x89, 0x50, 0x4e, 0x47, 0x0d, 0x0a, 0x1a, 0x0a);
const [GREY_AND_ALPHA, RGBA] = [4, 6];
const LARGEST_BLOCK = 0xffff;
const ascii = (text) => new TextEncoder().encode(text);

export function toPNG({ width, height, data, profile }) {
  // A browser ignores a grey profile on colour pixels.
  const isGrey = profile && String.fromCharCode(...profile.subarray(16, 20)) === "GRAY";
  const header = Uint8Array.of(0, 0, 0, 0, 0, 0, 0, 0, 8, isGrey ? GREY_AND_ALPHA : RGBA, 0, 0, 0);
  viewOf(header).setUint32(0, width);
  viewOf(header).setUint32(4, height);
  const pixels = isGrey ? greyAndAlpha(data) : data;
  const [pitch, noFilter, rows] = [pixels.length / height, new Uint8Array(1), []];
  for (let at = 0; at < pixels.length; at += pitch) {
    rows.push(noFilter, pixels.subarray(at, at + pitch));
  }
  const chunks = [
    chunk("IHDR", [header]),
    ...(profile ? [chunk("iCCP", [ascii("ICC profile\0\0"), ...stored([profile])])] : []),
    chunk("IDAT", stored(rows)),
    chunk("IEND", []),
  ];
  return new Blob([SIGNATURE, ...chunks], { type: "image/png" });
}

function greyAndAlpha(data) {
  const pairs = new Uint8Array(data.length / 2);
  for (let i = 0; i < pairs.length; i++) pairs[i] = data[2 * i + 1];
  return pairs;
}

function chunk(name, contents) {
  const size = contents.reduce((sum, content) => sum + content.length, 0);
  const bytes = new Uint8Array(12 + size);
  viewOf(bytes).setUint32(0, size);
  let at = 4;
  for (const content of [ascii(name), ...contents]) {
    bytes.set(content, at);
    at += content.length;
  }
  viewOf(bytes).setUint32(at, crc32(bytes.subarray(4, at)));
  return bytes;
}

/** The pieces of a zlib stream that holds these contents as they are. */
function stored(contents) {
  const pieces = [Uint8Array.of(0x78, 0x01)];
  const sums = Uint32Array.of(1, 0);
  for (const content of contents) {
    for (let at = 0; at < content.length; at += LARGEST_BLOCK) {
      const block = content.subarray(at, at + LARGEST_BLOCK);
      const size = block.length;
      pieces.push(Uint8Array.of(0, size, size >> 8, ~size, ~size >> 8), block);
      addToAdler(sums, block);
    }
  }
  pieces.push(Uint8Array.of(1, 0, 0, 0xff, 0xff, sums[1] >> 8, sums[1], sums[0] >> 8, sums[0]));
  return pieces;
}

function addToAdler(sums, bytes) {
  const [modulus, mostAtOnce] = [65521, 2048]; // so that the sums stay within 31 bits
  let [low, high] = sums;
  for (let i = 0; i < bytes.length; low %= modulus, high %= modulus) {
    for (const end = Math.min(i + mostAtOnce, bytes.length); i < end; i++) {
      low = (low + bytes[i]) | 0;
      high = (high + low) | 0;
    }
  }
  sums.set([low, high]);
}
