// The WebAssembly module and the models: loading them, and calling into them.
import { FILES } from "./built.mjs";
import { damaged, TDNetError } from "./errors.mjs";

// An instance never gives memory back, so one that has grown past this is let go.
const MOST_BYTES_KEPT = 1 << 26;

/** Whether a module with one function of three vectors, `code`, is valid here. */
function runs(...code) {
  const type = [1, 8, 1, 0x60, 3, 0x7b, 0x7b, 0x7b, 1, 0x7b];
  const body = [0, 0x20, 0, 0x20, 1, 0x20, 2, ...code, 0x0b];
  const sections = [...type, 3, 2, 1, 0, 10, body.length + 2, 1, body.length, ...body];
  return globalThis.WebAssembly?.validate(
    Uint8Array.of(0, 0x61, 0x73, 0x6d, 1, 0, 0, 0, ...sections),
  );
}

function moduleName() {
  if (runs(0xfd, 0x85, 0x02)) return "relaxed"; // f32x4.relaxed_madd
  if (runs(0xfd, 0x52)) return "simd"; // v128.bitselect
  throw new TDNetError("this browser does not run WebAssembly with SIMD; use a newer one.");
}

async function fetched(url) {
  if (url.protocol === "file:") {
    const files = "node:fs/promises"; // in a variable, so that bundlers leave it alone
    return new Response(await (await import(files)).readFile(url));
  }
  const response = await fetch(url);
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response;
}

const [loadings, packedModels] = [new Map(), new Map()];
let [compiled, current] = [null, null];

/** Loads a file of the decoder's once, or again after a failure. */
function load(name, unpack) {
  const fail = (cause) => {
    loadings.delete(name);
    const message = `${FILES[name]} did not load (${cause.message}); serve all of dist/.`;
    throw new TDNetError(message, { cause });
  };
  if (!loadings.has(name)) loadings.set(name, fetched(FILES[name]).then(unpack).catch(fail));
  return loadings.get(name);
}

/** Must have finished before `withMachine`. The id is null for a file that needs no model. */
export async function prepare(modelId) {
  const compile = async (response) => {
    compiled = await WebAssembly.compile(await response.arrayBuffer());
  };
  const inflate = async ({ body }) => {
    const inflated = new Response(body.pipeThrough(new DecompressionStream("gzip")));
    packedModels.set(modelId, new Uint8Array(await inflated.arrayBuffer()));
  };
  await Promise.all([load(moduleName(), compile), modelId && load(`model-${modelId}`, inflate)]);
}

/** Calls `use(machine)`, and then frees what that allocated. */
export function withMachine(use) {
  const machine = current ?? new Machine();
  current = null; // a call that throws leaves the instance half way through its work
  const result = use(machine);
  machine.releaseAll();
  if (machine.exports.memory.buffer.byteLength <= MOST_BYTES_KEPT) current = machine;
  return result;
}

class Machine {
  #allocated = [];
  #models = {};

  constructor() {
    const fail = (message, isDamage) => {
      const text = this.bytes(message >>> 0, 200);
      const fault = new TextDecoder().decode(text.subarray(0, text.indexOf(0)));
      throw isDamage
        ? damaged(fault)
        : new TDNetError(`${fault}; open the file with \`tdnet decode\`.`);
    };
    // The C library asks for the time, and would print before it aborts. Neither matters here.
    const system = new Proxy({}, { get: (_, name) => () => (name === "clock_time_get" ? 0 : 52) });
    const imports = { host: { fail }, wasi_snapshot_preview1: system };
    this.exports = new WebAssembly.Instance(compiled, imports).exports;
    this.exports._initialize();
    this.exports.start();
  }

  model(id) {
    return (this.#models[id] ??= this.exports.load_model(this.copyIn(packedModels.get(id))));
  }

  /** The view is good only until the next call into the module, which may move its memory. */
  bytes(address, size) {
    return new Uint8Array(this.exports.memory.buffer, address, size);
  }

  allocate(size) {
    this.#allocated.push(this.exports.allocate(size) >>> 0);
    return this.#allocated.at(-1);
  }

  copyIn(bytes) {
    const address = this.allocate(bytes.length);
    this.bytes(address, bytes.length).set(bytes);
    return address;
  }

  releaseAll() {
    for (const address of this.#allocated.splice(0)) this.exports.release(address);
  }
}
