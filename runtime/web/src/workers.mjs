// Jobs that run in a few workers, which start when they are needed and end when they are not.
import { TDNetError } from "./errors.mjs";

const MOST_WORKERS = Math.min(globalThis.navigator?.hardwareConcurrency ?? 1, 4);
const IDLE_MS = 30_000;

const stations = new Set();
let lastId = 0;

function newWorker() {
  if (new URL(import.meta.url).origin === globalThis.origin) {
    return new Worker(new URL("./worker.mjs", import.meta.url), { type: "module" });
  }
  // A worker's script must be of the page's origin, but what that imports need not be.
  const script = `import ${JSON.stringify(new URL("./worker.mjs", import.meta.url))};`;
  return new Worker(URL.createObjectURL(new Blob([script], { type: "text/javascript" })), {
    type: "module",
  });
}

/** One worker and its jobs. */
class Station {
  listeners = new Map();
  worker = newWorker();
  #idleTimer;

  constructor() {
    this.worker.onmessage = ({ data }) => this.listeners.get(data.id)?.(data);
    this.worker.onerror = () => {
      const message =
        "the decoder's worker did not start; serve all of dist/, and allow it in worker-src.";
      for (const listener of this.listeners.values()) {
        listener({ kind: "failed", name: "TDNetError", message });
      }
      this.#close();
    };
    stations.add(this);
  }

  static leastBusy() {
    const [best] = [...stations].sort((a, b) => a.listeners.size - b.listeners.size);
    return best && (best.listeners.size === 0 || stations.size >= MOST_WORKERS)
      ? best
      : new Station();
  }

  add(id, listener) {
    clearTimeout(this.#idleTimer);
    this.listeners.set(id, listener);
  }

  remove(id) {
    this.listeners.delete(id);
    if (this.listeners.size === 0) this.#idleTimer = setTimeout(() => this.#close(), IDLE_MS);
  }

  #close() {
    stations.delete(this);
    this.worker.terminate();
  }
}

/** It has the interface of Job, in job.mjs. */
export class RemoteJob {
  #id = ++lastId;
  #station = Station.leastBusy();

  constructor(options, onProgress) {
    this.result = new Promise((resolve, reject) => {
      this.#station.add(this.#id, ({ kind, picture, name, message }) => {
        if (kind === "progress") return onProgress(picture);
        this.#station.remove(this.#id);
        if (kind === "done") resolve(picture);
        else reject(name === "TDNetError" ? new TDNetError(message) : new Error(message));
      });
    });
    this.#call("start", [options, onProgress !== null]);
  }

  push(chunk) {
    this.#call("push", [chunk], [chunk.buffer]);
  }

  end() {
    this.#call("end");
  }

  stop() {
    this.#call("stop");
  }

  #call(call, values = [], transferred = []) {
    this.#station.worker.postMessage({ id: this.#id, call, values }, transferred);
  }
}
