"""Builds the browser decoder into dist/. `make web` installs what it needs, and runs it."""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pack_model import pack_model

HERE = Path(__file__).resolve().parent
NATIVE = HERE.parents[1] / "kernels" / "native"
SHIPPED = HERE.parent / "tdnet" / "model" / "shipped"
MODEL = SHIPPED / "light"

# Zig's package holds Clang, a linker, and the C and C++ libraries for WebAssembly.
COMPILER = [sys.executable, "-m", "ziglang", "c++", "-target", "wasm32-wasi", "-O3", "-s"]
FEATURES = "-mcpu=generic+simd128"
SOURCE_OPTIONS = ["-std=c++17", "-ffp-contract=fast", "-DTDNET_DECODER_ONLY", f"-I{NATIVE}"]
# Strength reduction hides that addresses do not wrap, and then no load can have a constant offset.
SOURCE_OPTIONS += ["-mllvm", "-disable-lsr"]
# Only the inner loops differ between the two modules. Relaxed SIMD has a fused multiply-add.
KERNELS = NATIVE / "simd" / "baseline.cpp"
MODULES = {"simd": FEATURES, "relaxed": f"{FEATURES}+relaxed_simd"}
NATIVE_FOLDERS = ("decoder", "entropy", "simd", "synthesis")
STACK_BYTES = 1 << 20


def build(dist: Path) -> None:
    """Names of binaries follow their contents, so that a cache cannot mix two builds."""
    binaries = {name: (module, "wasm") for name, module in compile_modules().items()}
    binaries["model"] = pack_model(MODEL), "bin"
    files = {
        name: f"{name}-{hashlib.sha256(content).hexdigest()[:8]}.{suffix}"
        for name, (content, suffix) in binaries.items()
    }
    shutil.copytree(HERE / "src", dist, dirs_exist_ok=True)
    for name, (content, suffix) in binaries.items():
        for stale in dist.glob(f"{name}-*.{suffix}"):
            stale.unlink()
        (dist / files[name]).write_bytes(content)
    (dist / "built.mjs").write_text(facts(files))


def facts(files: dict[str, str]) -> str:
    """What the scripts need to know before they have loaded anything."""
    manifests = {
        path.parent.name: json.loads(path.read_text())
        for path in sorted(SHIPPED.glob("*/manifest.json"))
    }
    own = manifests[MODEL.name]
    model = {
        "id": own["model_id"],
        "aligned": own["layer"] == "aligned",
        "levelsAtMaxima": own["layer"] == "paper" and own["layer_revision"] == 2,
    }
    names = {manifest["model_id"]: name for name, manifest in manifests.items()}
    # Bundlers find a file by this very form.
    urls = "".join(
        f'  {name}: new URL("{file}", import.meta.url),\n' for name, file in files.items()
    )
    return (
        "// Written by build.py.\n"
        f"export const MODEL = {json.dumps(model)};\n"
        f"export const MODEL_NAMES = {json.dumps(names)};\n"
        f"export const FILES = {{\n{urls}}};\n"
    )


def compile_modules() -> dict[str, bytes]:
    folders = [HERE / "native", *(NATIVE / name for name in NATIVE_FOLDERS)]
    units = [unit for folder in folders for unit in sorted(folder.glob("*.cpp")) if unit != KERNELS]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:

        def compiled(unit: Path, features: str = FEATURES) -> Path:
            target = Path(scratch, f"{unit.stem}{features}.o")
            run(features, *SOURCE_OPTIONS, "-c", unit, "-o", target)
            return target

        kernels = {name: pool.submit(compiled, KERNELS, MODULES[name]) for name in MODULES}
        shared, modules = list(pool.map(compiled, units)), {}
        for name, own in kernels.items():
            target = Path(scratch, f"{name}.wasm")
            stack = f"-Wl,-z,stack-size={STACK_BYTES}"
            run(FEATURES, "-mexec-model=reactor", stack, *shared, own.result(), "-o", target)
            modules[name] = target.read_bytes()
        return modules


def run(*arguments: str | Path) -> None:
    done = subprocess.run([*COMPILER, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"The browser decoder did not compile:\n{done.stderr}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dist", nargs="?", type=Path, default=HERE / "dist")
    build(parser.parse_args().dist)
