"""Builds, and caches, the stand-in driver, the real pycuda against it, and kernels for the CPU."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path

HERE = Path(__file__).parent
CACHE = user_cache_path("tdnet-tests")
PIP = (sys.executable, "-m", "pip")
PYCUDA = "pycuda==2026.1"
SANITIZERS = {
    None: ["-O2"],
    "address": [
        *("-O1", "-g", "-fsanitize=address,undefined,float-cast-overflow"),
        *("-fno-sanitize-recover=all", "-fsanitize-sections=standin_shared"),
    ],
    "thread": ["-O1", "-g", "-fsanitize=thread"],
}


def what_is_missing():
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "the stand-in driver needs Linux on x86-64"
    for tool in ("nvcc", "g++"):
        if not shutil.which(tool):
            return f"the stand-in driver needs {tool}, which is not on PATH"
    return None


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-4000:]}")
    return done.stdout + done.stderr


def built(name, inputs, make):
    """The folder that `make` fills, made once for these inputs."""
    folder = CACHE / f"{name}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                staging = Path(scratch, "out")
                staging.mkdir()
                make(staging)
                staging.rename(folder)
    return folder


def sources(*names):
    return [(HERE / name).read_text() for name in names]


def cuda_root():
    """Asked of nvcc, which may be a wrapper far from its toolkit."""
    plan = run("nvcc", "--dryrun", "-E", "-x", "cu", os.devnull)
    return Path(re.search(r"#\$ TOP=(.*)", plan)[1]).resolve()


def driver_library():
    def make(folder):
        include = f"-I{cuda_root() / 'include'}"
        headers = "#include <cuda.h>\n#include <cudaProfiler.h>\n"
        declarations = run("g++", include, "-E", "-P", "-x", "c++", "-", input=headers)
        # pycuda links far more of the driver than we call. The rest answer "not supported".
        names = sorted(set(re.findall(r"CUresult\s+(cu\w+)\s*\(", declarations)))
        stubs = "".join(f"__attribute__((weak)) int {n}(void) {{ return 801; }}\n" for n in names)
        run("gcc", "-c", "-fPIC", "-x", "c", "-", "-o", folder / "stubs.o", input=stubs)
        run(
            *("g++", "-std=c++17", "-O1", "-shared", "-fPIC", include, "-Wl,-soname,libcuda.so.1"),
            *("-Wno-deprecated-declarations", HERE / "driver.cpp", folder / "stubs.o"),
            *("-o", folder / "libcuda.so.1"),
        )
        (folder / "libcuda.so").symlink_to("libcuda.so.1")

    return built("driver", sources("driver.cpp", "launch.h"), make) / "libcuda.so.1"


def pycuda_source(work, optimisation):
    """Downloaded into `work`, and set to link to the stand-in, which has the real driver's name."""
    run(*PIP, "download", "--no-deps", "--no-binary", "pycuda", PYCUDA, "-d", work)
    with tarfile.open(next(work.glob("pycuda*.tar.gz"))) as archive:
        archive.extractall(work / "source", filter="data")
    (source,) = (work / "source").iterdir()
    settings = {
        "CUDA_ROOT": str(cuda_root()),
        "CUDADRV_LIB_DIR": [str(driver_library().parent)],
        "CUDA_ENABLE_CURAND": False,
        "CXXFLAGS": [optimisation, "-g0"],
    }
    (source / "siteconf.py").write_text("".join(f"{k} = {v!r}\n" for k, v in settings.items()))
    return source


def pycuda_folder():
    """Kept out of the environment, where it would suggest a GPU that is not there."""

    def make(folder):
        run(*PIP, "install", "--no-deps", "--target", folder, pycuda_source(folder.parent, "-O0"))

    return built("pycuda", (PYCUDA, sys.version), make)


def kernel_library(source, architecture, sanitizer=None):
    names = re.findall(r"^KERNEL(?:_OF\(.*?\))?\s+(\w+)\(", source, re.M)
    exports = "".join(f"\nSTANDIN_EXPORT({name})" for name in names)
    flags = ["-std=c++17", "-shared", "-fPIC", "-fno-gnu-unique", *SANITIZERS[sanitizer]]
    flags += ["-fno-strict-aliasing", f"-D__CUDA_ARCH__={architecture}0"]

    def make(folder):
        run(
            *("g++", *flags, "-include", HERE / "cuda_on_cpu.h", "-x", "c++", "-"),
            *("-o", folder / "kernels.so"),
            input=source + exports,
        )

    inputs = (source, flags, sources("cuda_on_cpu.h", "intrinsics.h", "launch.h"))
    return built("kernels", inputs, make) / "kernels.so"


def sanitizer_environment(sanitizer):
    """For a Python process that loads code built with this sanitizer."""
    runtime = {"address": "libasan.so", "thread": "libtsan.so"}[sanitizer]
    paths = [run("g++", f"-print-file-name={name}").strip() for name in (runtime, "libstdc++.so")]
    return os.environ | {
        "LD_PRELOAD": " ".join(paths),
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": "1",
    }
