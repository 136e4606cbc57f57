// The files that a page's markup offers for an image, and the attributes that are borrowed for it.
import { parseSrcset } from "./srcset.mjs";

const OUR_TYPE = /^\s*image\/x-tdnet\s*$/i;
// Every browser that runs the decoder reads these. It may pass over any other.
const COMMON_TYPE = /^\s*($|image\/(avif|webp|jpeg|a?png|gif|svg))/i;
// What the page wrote is kept in attributes, so that a clone has it too.
const [LENT_SRCSET, LENT_TYPE] = ["data-tdn-srcset", "data-tdn-type"];

/** As a `srcset`, it sends the browser on to the next offer. */
export const NOTHING = ",";

/** Each <source>, then the image's `srcset`, and then its `src`, as `{ element, candidates }`. */
export function offersFor(image) {
  const siblings = image.parentNode?.localName === "picture" ? [...image.parentNode.children] : [];
  const offers = [];
  const offer = (element, files, isMarked) => {
    const candidates = files.map((file) => located(file, image.baseURI, isMarked));
    if (files.length) offers.push({ element, candidates });
  };
  for (const source of siblings.slice(0, siblings.indexOf(image))) {
    const { srcset, type } = ownAttributes(source);
    const isMarked = OUR_TYPE.test(type) || source.hasAttribute("data-tdn");
    if (source.localName === "source" && (isMarked || COMMON_TYPE.test(type))) {
      offer(source, parseSrcset(srcset), isMarked);
    }
  }
  const files = parseSrcset(ownAttributes(image).srcset);
  const url = image.getAttribute("src");
  const plain = url ? [{ url, descriptor: "", value: 1, unit: "x" }] : [];
  const lacksPlain = files.length && files.every(({ value, unit }) => unit === "x" && value !== 1);
  const isMarked = image.hasAttribute("data-tdn");
  offer(image, lacksPlain ? [...files, ...plain] : files, isMarked);
  offer(image, plain, isMarked && !files.length);
  return offers;
}

function located(file, base, isMarked) {
  try {
    const url = new URL(file.url, base).href;
    return { ...file, url, isTdn: isMarked || /^[^?#]*\.tdn([?#]|$)/i.test(url) };
  } catch {
    return file; // the browser reports a malformed address
  }
}

/** These are as the page last wrote them. */
function ownAttributes(element) {
  const [srcset, lent] = ["srcset", LENT_SRCSET].map((name) => element.getAttribute(name));
  const isOurs = lent !== null && (srcset === NOTHING || srcset?.startsWith("blob:"));
  return {
    srcset: (isOurs ? lent : srcset) ?? "",
    type: element.getAttribute("type") ?? element.getAttribute(LENT_TYPE) ?? "",
  };
}

export function borrow(element, srcset) {
  const own = ownAttributes(element);
  write(element, { [LENT_SRCSET]: own.srcset, [LENT_TYPE]: own.type || null, srcset, type: null });
}

export function giveBack(element) {
  const { srcset, type } = ownAttributes(element);
  write(element, { type: type || null, srcset: srcset || null });
  write(element, { [LENT_SRCSET]: null, [LENT_TYPE]: null });
}

/** To set an attribute to what it is would load the image again. */
function write(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === null) element.removeAttribute(name);
    else if (value !== element.getAttribute(name)) element.setAttribute(name, value);
  }
}
