// Decodes .tdn files in a browser or in Node. On a page, it also shows <img src="x.tdn">.
import { showImages } from "./images.mjs";

export { decode, decodeToBlob } from "./decode.mjs";
export { TDNetError } from "./errors.mjs";
export { showImages };

if (globalThis.document && globalThis.MutationObserver) showImages(document);
