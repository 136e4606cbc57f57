// The exact layer over the learned one. Only positions that are see-through take any work.
import { wordsOf } from "./bytes.mjs";
import { STRIDE } from "./container.mjs";

const BLACK = 0xff000000 | 0;
const STRIP_WIDTH = 48; // positions, as the synthesis cuts them
const LEAST_GAP = 5; // rows; the synthesis of each box begins with about four of margin

/** Boxes of the window's positions that do not overlap, and cover all that shows through. */
export function shownAreas({ seeThrough, across }, window) {
  const [width, height] = [window.width, window.height].map((side) => Math.ceil(side / STRIDE));
  const corner = (window.top * across + window.left) / STRIDE;
  const areas = [];
  for (let start = 0; start < width; start += STRIP_WIDTH) {
    let area = null;
    for (let y = 0; y < height; y++) {
      const first = corner + y * across;
      const row = seeThrough.subarray(first + start, first + Math.min(start + STRIP_WIDTH, width));
      if (!row.includes(1)) continue;
      if (!area || y - area.bottom >= LEAST_GAP) {
        areas.push(area = { left: width, top: y, right: 0 });
      }
      area.left = Math.min(area.left, start + row.indexOf(1));
      area.right = Math.max(area.right, start + row.lastIndexOf(1) + 1);
      area.bottom = y + 1;
    }
  }
  return areas.sort((a, b) => a.top - b.top); // so that tiles can be freed from the top down
}

/** Makes the exact layer's `pixels` opaque. Outside the window, black lies under them. */
export function layOver(pixels, { seeThrough, across }, learned, { width, height, window }) {
  const [over, under] = [wordsOf(pixels), learned && wordsOf(learned)];
  for (let position = 0; position < seeThrough.length; position++) {
    if (!seeThrough[position]) continue;
    const left = (position % across) * STRIDE;
    const top = Math.floor(position / across) * STRIDE;
    const x = left - window.left;
    const isInside = x >= 0 && x < window.width && top >= window.top &&
      top < window.top + window.height;
    const count = Math.min(STRIDE, width - left);
    for (let y = top; y < Math.min(top + STRIDE, height); y++) {
      const at = y * width + left;
      const below = (y - window.top) * window.width + x;
      for (let i = 0; i < count; i++) {
        over[at + i] = blended(over[at + i], isInside ? under[below + i] : BLACK);
      }
    }
  }
}

function blended(over, under) {
  const alpha = over >>> 24;
  if (alpha === 0) return under;
  if (alpha === 255) return over;
  let mixed = BLACK;
  for (let shift = 0; shift < 24; shift += 8) {
    const sum = ((over >> shift) & 255) * alpha + ((under >> shift) & 255) * (255 - alpha);
    mixed |= ((sum + 127) / 255) << shift;
  }
  return mixed;
}
