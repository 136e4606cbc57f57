// Numbers, checksums and deflate, as the container and PNG use them.
import { damaged } from "./errors.mjs";

/** Thrown by a Reader at the end of its bytes. Whether that is damage is the caller's to say. */
export class RanOut extends Error {}

export class Reader {
  at = 0;

  constructor(bytes) {
    this.bytes = bytes;
  }

  take(size) {
    if (this.at + size > this.bytes.length) throw new RanOut();
    return this.bytes.subarray(this.at, this.at += size);
  }

  byte() {
    if (this.at >= this.bytes.length) throw new RanOut();
    return this.bytes[this.at++];
  }

  varint() {
    for (let value = 0, shift = 0; shift < 42; shift += 7) {
      const byte = this.byte();
      value += (byte & 0x7f) * 2 ** shift;
      if (byte < 0x80) return value;
    }
    throw damaged("a number is too long");
  }

  varints(count) {
    const values = [];
    while (values.length < count) values.push(this.varint());
    return values;
  }
}

export const viewOf = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
export const wordsOf = (bytes) => new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);

// Row n is for a byte with n more after it, so that a turn of the loop takes four.
const CRC_TABLE = Int32Array.from({ length: 4 * 256 }, (_, index) => {
  let crc = index % 256;
  for (let bits = 8 * (1 + (index >> 8)); bits > 0; bits--) {
    crc = (crc >>> 1) ^ (crc & 1 && 0xedb88320);
  }
  return crc;
});

export function crc32(bytes) {
  const view = viewOf(bytes);
  let crc = -1;
  let at = 0;
  for (; at + 4 <= bytes.length; at += 4) {
    crc ^= view.getInt32(at, true);
    crc = CRC_TABLE[768 + (crc & 255)] ^
      CRC_TABLE[512 + ((crc >> 8) & 255)] ^
      CRC_TABLE[256 + ((crc >> 16) & 255)] ^
      CRC_TABLE[crc >>> 24];
  }
  for (; at < bytes.length; at++) crc = CRC_TABLE[(crc ^ bytes[at]) & 255] ^ (crc >>> 8);
  return ~crc >>> 0;
}

// Deflate can grow a thousandfold, and a browser unpacks all that it is given at once.
const INFLATED_AT_ONCE = 1 << 14;

/** Raw deflate that must give exactly `size` bytes. It stops soon after it has given more. */
export async function inflate(packed, size) {
  let [given, filled] = [0, 0];
  const pull = (stream) => {
    if (given >= packed.length) return stream.close();
    stream.enqueue(packed.subarray(given, given += INFLATED_AT_ONCE));
  };
  const reader = new ReadableStream({ pull }).pipeThrough(new DecompressionStream("deflate-raw"))
    .getReader();
  const content = new Uint8Array(size);
  for (;;) {
    const { done, value } = await reader.read().catch(() => {
      throw damaged("a part does not unpack");
    });
    if (done && filled === size) return content;
    if (done || filled + value.length > size) {
      reader.cancel().catch(() => {});
      throw damaged("a part does not have its stated size");
    }
    content.set(value, filled);
    filled += value.length;
  }
}
