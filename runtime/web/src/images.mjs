// Shows <img src="x.tdn">. The picture goes into `srcset`, so `src` stays as the page wrote it.
import { decodeToBlob } from "./decode.mjs";

const SELECTOR = "img[src]";
const NEAR_THE_VIEWPORT = "1250px"; // as far ahead as browsers load lazy images

const showings = new WeakMap();
const watched = new WeakSet();

// A clone has its original's, which may be unfinished and can be revoked.
const hasOurSet = (image) => image.srcset.startsWith("blob:");

/** The address of the image's .tdn file, if that is what it names. */
function addressOf(image) {
  const isMarked = image.hasAttribute("data-tdn") && image.getAttribute("src");
  const isNamed = /^[^?#]*\.tdn([?#]|$)/i.test(image.src);
  // A page's own srcset wins over src, as it does for any image.
  return (isMarked || isNamed) && (!image.srcset || hasOurSet(image)) ? image.src : null;
}

/** One image's file, from its fetch until the image changes or leaves the page. */
class Showing {
  #url = null;
  /** Whether the image's own load and error events are the page's to see yet. */
  isSettled = false;
  #stopper = new AbortController();

  constructor(image, address) {
    this.image = image;
    this.address = address;
  }

  async start() {
    const { signal } = this.#stopper;
    try {
      if (this.image.loading === "lazy") await nearTheViewport(this.image, signal);
      const response = fetch(this.address, {
        signal,
        credentials: this.image.crossOrigin === "use-credentials" ? "include" : "same-origin",
        referrerPolicy: this.image.referrerPolicy,
      });
      response.catch(() => {}); // the decoder reports it, unless it has been stopped by then
      this.#show(
        await decodeToBlob(response, { signal, onProgress: (partial) => this.#show(partial) }),
      );
      this.isSettled = true;
    } catch (error) {
      if (!signal.aborted) this.#fail(error);
    }
  }

  stop() {
    this.#stopper.abort();
    if (hasOurSet(this.image)) this.image.removeAttribute("srcset");
    URL.revokeObjectURL(this.#url);
  }

  #show({ blob }) {
    URL.revokeObjectURL(this.#url);
    this.image.srcset = this.#url = URL.createObjectURL(blob);
  }

  #fail(error) {
    console.error(`${this.address}: ${error.message}`);
    this.stop();
    this.image.dispatchEvent(new ErrorEvent("error", { error, message: error.message }));
  }
}

function nearTheViewport(image, signal) {
  return new Promise((resolve) => {
    const finish = () => resolve(observer.disconnect());
    const look = (entries) => entries.some((entry) => entry.isIntersecting) && finish();
    const observer = new IntersectionObserver(look, { rootMargin: NEAR_THE_VIEWPORT });
    observer.observe(image);
    signal.addEventListener("abort", finish);
  });
}

function refresh(image) {
  const address = image.isConnected ? addressOf(image) : null;
  const current = showings.get(image);
  if (address === (current?.address ?? null)) return;
  current?.stop();
  showings.delete(image);
  if (!address) return;
  showings.set(image, new Showing(image, address));
  showings.get(image).start();
}

function refreshWithin(node) {
  if (node.localName === "img") refresh(node);
  node.querySelectorAll?.(SELECTOR).forEach(refresh);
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
    for (const { type, target, addedNodes, removedNodes } of records) {
      if (type === "attributes") refreshWithin(target);
      for (const node of [...addedNodes, ...removedNodes]) refreshWithin(node);
    }
  }).observe(root, {
    subtree: true,
    childList: true,
    attributeFilter: ["src", "srcset", "data-tdn"],
  });
  refreshWithin(root);
}
