"""Builds the browser decoder into dist/. `make web` installs what it needs, and runs it."""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from pack_model import TABLES, WEIGHTS, pack_model

HERE = Path(__file__).resolve().parent
NATIVE = HERE.parents[1] / "kernels" / "native"
SHIPPED = HERE.parent / "tdnet" / "model" / "shipped"
MANIFEST = "manifest.json"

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
    binaries, models, others = {}, {}, {}
    for folder in engine_folders():
        manifest = checked_manifest(folder)
        model_id, layer = manifest["model_id"], manifest["layer"]
        if WEIGHTS not in manifest["sha256"]:
            others[model_id] = manifest["arch"]
            print(f"Passed over model {model_id} in {folder}, which is not a light one.")
        elif model_id not in models:
            binaries[f"model-{model_id}"] = pack_model(folder), "bin"
            at_maxima = layer == "paper" and manifest.get("layer_revision") == 2
            models[model_id] = {"aligned": layer == "aligned", "levelsAtMaxima": at_maxima}
            print(f"Packed model {model_id} from {folder}.")
    binaries |= {name: (module, "wasm") for name, module in compile_modules().items()}
    shutil.copytree(HERE / "src", dist, dirs_exist_ok=True)
    for pattern in ("model-*.bin", *(f"{name}-*.wasm" for name in MODULES)):
        for stale in dist.glob(pattern):
            stale.unlink()
    urls = ""
    for name, (content, suffix) in binaries.items():
        file = f"{name}-{hashlib.sha256(content).hexdigest()[:8]}.{suffix}"
        (dist / file).write_bytes(content)
        urls += f'  "{name}": new URL("{file}", import.meta.url),\n'  # bundlers look for this form
    (dist / "built.mjs").write_text(
        "// Written by build.py.\n"
        f"export const MODELS = {json.dumps(models)};\n"
        f"export const OTHER_MODELS = {json.dumps(others)};\n"
        f"export const FILES = {{\n{urls}}};\n"
    )


def engine_folders() -> Iterator[Path]:
    """They are those that TDNet searches for a file's model."""
    for place in map(Path, filter(None, os.environ.get("TDNET_MODELS", "").split(os.pathsep))):
        found = [*place.glob(MANIFEST)] or sorted(place.glob(f"[!.]*/{MANIFEST}"))
        if not found:
            sys.exit(f"{place} neither is nor holds an engine folder; check TDNET_MODELS.")
        yield from (path.parent for path in found)
    yield from (path.parent for path in sorted(SHIPPED.glob(f"*/{MANIFEST}")))


def checked_manifest(folder: Path) -> Any:
    """Wrong weights would give wrong pictures under the right id."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        for name in manifest["sha256"].keys() & {TABLES, WEIGHTS}:
            if hashlib.sha256((folder / name).read_bytes()).hexdigest() != manifest["sha256"][name]:
                raise ValueError(f"{name} is damaged or from another export")
    except (OSError, ValueError, KeyError) as error:
        sys.exit(f"{folder} is not a usable engine folder ({error}); make one with tdnet-export.")
    return manifest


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
