// The parts that a page has a use for: the colour profile, and what the file says in words.
import { PART } from "./container.mjs";
import { damaged } from "./errors.mjs";
import { readMode } from "./modes.mjs";

/** The ICC profile that describes the decoded pixels, or null if they are sRGB. */
export async function readProfile(file) {
  return (await readMode(file))?.hasOwnSpace ? null : file.unpacked(PART.profile);
}

export async function readTexts(file) {
  const texts = [];
  const stored = await file.unpacked(PART.texts);
  if (stored) {
    const strings = new TextDecoder().decode(stored).split("\0");
    if (strings.pop() !== "" || strings.length % 4) throw damaged("its texts are incomplete");
    for (let i = 0; i < strings.length; i += 4) {
      texts.push({ keyword: strings[i], text: strings[i + 1] });
    }
  }
  const comment = await file.unpacked(PART.comment);
  if (comment) texts.push({ keyword: "Comment", text: inAnyEncoding(comment) });
  return texts;
}

function inAnyEncoding(bytes) {
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("latin1").decode(bytes);
  }
}
