// From whatever holds a file's bytes to its picture.
import { TDNetError } from "./errors.mjs";
import { limitsOf } from "./limits.mjs";
import { RemoteJob } from "./workers.mjs";

// In Node, and in a worker of the caller's own, there is no page to keep free.
const jobClass =
  async () => (globalThis.document && globalThis.Worker
    ? RemoteJob
    : (await import("./job.mjs")).Job);

/** Gives `{ width, height, data, profile, texts }`, with RGBA in `data`. See docs/browser.md. */
export const decode = (source, options = {}) => run(source, options, false);

/** The same, with a PNG that carries the profile as `blob`, in place of `data` and `profile`. */
export const decodeToBlob = (source, options = {}) => run(source, options, true);

async function run(source, options, asPNG) {
  const { onProgress, signal } = options;
  const limits = limitsOf(options);
  const bytes = copyOf(source);
  const Job = await jobClass();
  signal?.throwIfAborted();
  let [reader, isOver, fail] = [null, false, null];
  const failure = new Promise((_, reject) => (fail = reject));
  const report = (picture) => {
    try {
      if (!isOver) onProgress(picture);
    } catch (error) {
      fail(error);
    }
  };
  const job = new Job({ limits, asPNG }, onProgress ? report : null);
  const feed = async () => {
    if (bytes) job.push(bytes);
    else reader = streamOf(await source).getReader();
    for (let read; reader && !isOver && !(read = await reader.read()).done;) {
      job.push(chunkOf(read.value));
    }
    if (isOver) await reader?.cancel();
    job.end();
  };
  const abort = () => fail(signal.reason);
  signal?.addEventListener("abort", abort);
  feed().catch(fail);
  try {
    return await Promise.race([job.result, failure]);
  } finally {
    isOver = true;
    signal?.removeEventListener("abort", abort);
    reader?.cancel().catch(() => {});
    job.stop();
  }
}

const kindOf = (value) => Object.prototype.toString.call(value).slice(8, -1);

/** Null unless it is bytes. The caller keeps its own, and may change them. */
function copyOf(source) {
  if (kindOf(source).endsWith("ArrayBuffer")) return new Uint8Array(source).slice();
  if (!ArrayBuffer.isView(source)) return null;
  return new Uint8Array(source.buffer, source.byteOffset, source.byteLength).slice();
}

function chunkOf(value) {
  const bytes = copyOf(value);
  if (!bytes) throw new TDNetError(`the stream gives a ${kindOf(value)}; give one of bytes.`);
  return bytes;
}

function streamOf(source) {
  if (source?.getReader) return source;
  if (source?.stream) return source.stream();
  if (copyOf(source)) return new Blob([source]).stream();
  if (kindOf(source) !== "Response") {
    throw new TDNetError(
      `expected the bytes of a .tdn file, not a ${kindOf(source)}; read or fetch it.`,
    );
  }
  if (!source.ok) {
    throw new TDNetError(`${source.url} gave status ${source.status}; check its address.`);
  }
  return source.body ?? new Blob().stream();
}
