// Chooses among the files of a `srcset`, since a browser does so only for types that it can read.

// An address may hold commas, but does not end in one.
const CANDIDATE = /([^\s,](?:\S*[^\s,])?)(?:,+(?=\s|$)|\s*([^,]*))/g;
const DESCRIPTOR = /^(?:([\d.]+)([wx]))?$/;
const SLACK = 0.05; // pixels, for lengths that were rounded

/** Each has a `url`, and a `descriptor` such as "800w", which is its `value` and its `unit`. */
export function parseSrcset(text) {
  return [...text.matchAll(CANDIDATE)].flatMap(([, url, rest = ""]) => {
    const [descriptor, value = 1, unit = "x"] = DESCRIPTOR.exec(rest.trim()) ?? [];
    return descriptor === undefined ? [] : { url, descriptor, value: Number(value), unit };
  });
}

/** Gives the smallest that has a pixel for each of the screen's, or else the largest. */
export function chooseAmong(candidates, sizes, matches) {
  const length = lengthIn(sizes, matches);
  const isAtMost = (pixels) =>
    /^(0|[\d.]+px)$/.test(length)
      ? parseFloat(length) <= pixels
      : matches(`(min-width: calc(100vw + ${length} - ${pixels}px))`); // in whichever units
  const isEnough = ({ value, unit }) =>
    unit === "w" ? isAtMost(value / devicePixelRatio + SLACK) : value >= devicePixelRatio;
  matches(`(resolution: ${devicePixelRatio}dppx)`); // so that a zoom is noticed
  const rising = [...candidates].sort((a, b) => a.value - b.value);
  return rising.find(isEnough) ?? rising.at(-1);
}

function lengthIn(sizes, matches) {
  for (const entry of splitOutsideBrackets(sizes, /,/)) {
    const words = splitOutsideBrackets(entry, /\s/);
    const length = words.pop();
    const isLength = CSS.supports("border-spacing", length); // which takes no percentage either
    if (isLength && matches(words.join(" "))) return length;
  }
  return "100vw";
}

function splitOutsideBrackets(text, separator) {
  const parts = [""];
  let depth = 0;
  for (const character of text) {
    depth += (character === "(") - (character === ")");
    if (depth === 0 && separator.test(character)) parts.push("");
    else parts[parts.length - 1] += character;
  }
  return parts.filter(Boolean);
}
