// Shows the .tdn files that images name. The picture goes into `srcset`, so `src` stays as it is.
import { decodeToBlob } from "./decode.mjs";
import { borrow, giveBack, NOTHING, offersFor } from "./offers.mjs";
import { chooseAmong } from "./srcset.mjs";

const NEAR_THE_VIEWPORT = "1250px"; // as far ahead as browsers load lazy images
const BLANK = '<svg xmlns="http://www.w3.org/2000/svg" width="0" height="0"/>';
const ATTRIBUTES = ["src", "srcset", "sizes", "media", "type", "loading", "data-tdn"];

const showings = new Map();
const watched = new WeakSet();
const queries = new Map();
let [blankUrl, nextFrame] = [null, 0];

const hasTdn = ({ candidates }) => candidates.some((file) => file.isTdn);

/** Every image is looked at again when the answer changes. */
function matches(query) {
  if (!queries.has(query)) {
    queries.set(query, matchMedia(query)).get(query).onchange = () => {
      cancelAnimationFrame(nextFrame);
      nextFrame = requestAnimationFrame(() => [...showings.keys()].forEach(refresh));
    };
  }
  return queries.get(query).matches;
}

/** It follows one image for as long as that is on the page and offers a .tdn file. */
class Showing {
  /** Whether the image's own load and error events are the page's to see yet. */
  isSettled = false;
  #image;
  #observers = [];
  #isNear = false;
  #failed = [];
  #address = null; // of the file that is shown, or on its way
  #download = new AbortController();
  #picture = null;
  #borrowed = [];

  constructor(image) {
    this.#image = image;
    if (image.loading !== "lazy") return;
    const look = (entries) => {
      this.#isNear ||= entries.some((entry) => entry.isIntersecting);
      refresh(image);
    };
    this.#observers = [
      new IntersectionObserver(look, { rootMargin: NEAR_THE_VIEWPORT }),
      new ResizeObserver(look), // for sizes="auto"
    ];
    for (const observer of this.#observers) observer.observe(image);
  }

  update(offers) {
    const offered = offers.flatMap(({ candidates }) => candidates.map(({ url }) => url));
    this.#failed = this.#failed.filter((url) => offered.includes(url));
    this.#isNear ||= this.#image.loading !== "lazy";
    const { file, element, passed } = this.#choose(offers);
    if (!file?.isTdn) this.#forget(Boolean(file));
    else if (file.url !== this.#address && this.#isNear) this.#load(file);

    // A blank keeps the browser from fetching the fallback. The sources for other media get the
    // picture too, so that it stays while their own loads.
    blankUrl ??= URL.createObjectURL(new Blob([BLANK], { type: "image/svg+xml" }));
    const srcset = this.#picture?.srcset ?? (file?.isTdn && !this.#isWhole && blankUrl);
    const srcsets = new Map(srcset ? offers.filter(hasTdn).map((o) => [o.element, srcset]) : []);
    for (const each of passed) if (each !== element || !srcset) srcsets.set(each, NOTHING);
    this.#write(srcsets);
  }

  stop() {
    for (const observer of this.#observers) observer.disconnect();
    this.#forget(true);
    this.#write(new Map());
  }

  /** A whole picture, which may be the browser's own, stays until the next one is whole too. */
  get #isWhole() {
    const { complete, naturalWidth, currentSrc } = this.#image;
    return this.#picture?.isWhole ?? (complete && naturalWidth && !currentSrc.startsWith("blob:"));
  }

  /** The first offer for this screen wins, but for those that are `passed`, whose files failed. */
  #choose(offers) {
    const [image, passed] = [this.#image, []];
    const isAuto = this.#isNear && image.loading === "lazy" && /^\s*auto/i.test(image.sizes);
    for (const { element, candidates } of offers) {
      if (!matches(element.media ?? "")) continue;
      const isLaidOut = isAuto && /^\s*(auto|$)/i.test(element.sizes);
      const best = chooseAmong(candidates, isLaidOut ? `${image.width}px` : element.sizes, matches);
      const present = candidates.find(({ url }) => url === this.#address);
      const file = present?.value >= best.value ? present : best;
      if (!this.#failed.includes(file.url)) return { file, element, passed };
      passed.push(element);
    }
    return { passed };
  }

  async #load({ url, descriptor }) {
    this.#download.abort();
    [this.#address, this.#download, this.isSettled] = [url, new AbortController(), false];
    const [image, { signal }] = [this.#image, this.#download];
    const show = ({ blob }, isWhole = false) => {
      URL.revokeObjectURL(this.#picture?.url);
      const url = URL.createObjectURL(blob);
      this.#picture = { url, srcset: `${url} ${descriptor}`.trim(), isWhole };
      this.isSettled = isWhole;
      refresh(image);
    };
    const response = fetch(url, {
      signal,
      credentials: image.crossOrigin === "use-credentials" ? "include" : "same-origin",
      referrerPolicy: image.referrerPolicy,
    });
    response.catch(() => {}); // the decoder reports it, unless it has been stopped by then
    try {
      show(await decodeToBlob(response, { signal, onProgress: this.#isWhole ? null : show }), true);
    } catch (error) {
      if (signal.aborted) return;
      console.error(`${url}: ${error.message}`);
      this.#failed.push(url);
      this.#forget(false);
      refresh(image);
      if (this.#choose(offersFor(image)).file) return;
      image.dispatchEvent(new ErrorEvent("error", { error, message: error.message }));
    }
  }

  #forget(isSettled) {
    this.#download.abort();
    URL.revokeObjectURL(this.#picture?.url);
    [this.#address, this.#picture, this.isSettled] = [null, null, isSettled];
  }

  #write(srcsets) {
    this.#borrowed.filter((element) => !srcsets.has(element)).forEach(giveBack);
    for (const [element, srcset] of srcsets) borrow(element, srcset);
    this.#borrowed = [...srcsets.keys()];
  }
}

function refresh(image) {
  const offers = image.isConnected ? offersFor(image) : [];
  if (offers.some(hasTdn)) {
    if (!showings.has(image)) showings.set(image, new Showing(image));
    showings.get(image).update(offers);
  } else {
    showings.get(image)?.stop();
    showings.delete(image);
  }
}

function refreshWithin(node) {
  if (node?.localName === "img") refresh(node);
  node?.querySelectorAll?.("img").forEach(refresh);
}

/** The page is spared the browser's own failure to read the file, and the early pictures' loads. */
function holdBack(event) {
  if (!event.isTrusted || event.target.localName !== "img") return;
  refresh(event.target);
  if (showings.get(event.target)?.isSettled === false) event.stopImmediatePropagation();
}

/** Shows the .tdn images in a document or a shadow root, now and as they come. */
export function showImages(root) {
  if (watched.has(root)) return;
  watched.add(root);
  for (const type of ["load", "error"]) root.addEventListener(type, holdBack, true);
  new MutationObserver((records) => {
    for (const { target, addedNodes, removedNodes } of records) {
      refreshWithin(target.closest?.("picture") ?? target.closest?.("img"));
      for (const node of [...addedNodes, ...removedNodes]) refreshWithin(node);
    }
  }).observe(root, { subtree: true, childList: true, attributeFilter: ATTRIBUTES });
  refreshWithin(root);
}
