// One file's decoding, from its first byte to its last. It runs in a worker where there is a page.
import { MODELS } from "./built.mjs";
import { Container } from "./container.mjs";
import { TDNetError } from "./errors.mjs";
import { checkModel } from "./learned.mjs";
import { prepare } from "./machine.mjs";
import { readProfile, readTexts } from "./metadata.mjs";
import { Painter } from "./painter.mjs";
import { toPNG } from "./png.mjs";

// A file that arrives within this time is decoded only once.
const SHORTEST_PAUSE_MS = 100;

/** Give it bytes with `push`, and then call `end`. The picture comes in `result`. */
export class Job {
  #room = new Uint8Array();
  #size = 0;
  #ended = false;
  #stopped = false;
  #wake = () => {};

  /** `onProgress` may be null. With `asPNG`, pictures have a `blob` in place of their `data`. */
  constructor({ limits, asPNG }, onProgress) {
    this.result = this.#run(limits, asPNG, onProgress).catch((error) => {
      throw error instanceof RangeError
        ? new TDNetError(
          "the picture needs more memory than is free here; open it with `tdnet decode`.",
          { cause: error },
        )
        : error;
    });
  }

  /** The job keeps the chunk, which must not change afterwards. */
  push(chunk) {
    const size = this.#size + chunk.length;
    if (this.#size === 0) {
      this.#room = chunk;
    } else {
      if (size > this.#room.length) {
        const filled = this.#bytes;
        this.#room = new Uint8Array(2 * size);
        this.#room.set(filled);
      }
      this.#room.set(chunk, this.#size);
    }
    this.#size = size;
    if (size === chunk.length) this.#wake(); // so that the model can load while the rest arrives
  }

  end() {
    this.#ended = true;
    this.#wake();
  }

  /** Its result is then null. */
  stop() {
    this.#stopped = true;
    this.end();
  }

  get #bytes() {
    return this.#room.subarray(0, this.#size);
  }

  /** Resolves to false if it is woken early. */
  #pause(milliseconds) {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, milliseconds, true);
      this.#wake = () => {
        clearTimeout(timer);
        resolve(false);
      };
    });
  }

  /** Checks the file's start and loads what it needs. Resolves to whether that start is there. */
  async #prepareFor(limits) {
    const file = Container.begun(this.#bytes, limits);
    if (!file) return false;
    const { hasExactLayer, modelId } = file.header;
    if (!hasExactLayer) checkModel(file.header);
    await prepare(file.tiles.length > 0 && modelId in MODELS ? modelId : null);
    return true;
  }

  async #run(limits, asPNG, onProgress) {
    const painter = new Painter();
    const picture = async (file, isLast) => {
      const data = await painter.paint(file, isLast);
      if (!data) return null;
      const { width, height } = file.header;
      const made = {
        width,
        height,
        data,
        profile: await readProfile(file),
        texts: isLast ? await readTexts(file) : [],
      };
      return asPNG ? { width, height, texts: made.texts, blob: toPNG(made) } : made;
    };

    for (let seen = 0, took = 0; !this.#ended;) {
      // Pausing as long as the last picture took leaves at least half the time to other jobs.
      const isDue = await this.#pause(Math.max(SHORTEST_PAUSE_MS, took));
      if (this.#ended || seen === this.#size) continue;
      const ready = this.#prepareFor(limits);
      if (!isDue) {
        ready.catch(() => {}); // the end may be next, and the checksum has the first word on damage
        continue;
      }
      const hasBegun = await ready;
      if (!hasBegun || !onProgress || this.#ended) continue;
      seen = this.#size;
      const started = performance.now();
      const partial = await picture(Container.begun(this.#bytes, limits), false);
      took = performance.now() - started;
      if (partial && !this.#stopped) onProgress(partial);
    }
    return this.#stopped ? null : picture(Container.whole(this.#bytes, limits), true);
  }
}
