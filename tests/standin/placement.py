"""Where ONNX Runtime's real CUDA provider puts the nodes of a graph, found on stub libraries.

python -m tests.standin.placement OUTPUT_FOLDER GRAPH... writes the graphs as the provider has them.
"""

import os
import re
import sys
from collections import defaultdict
from pathlib import Path

import onnxruntime

from tests.standin import build

_PROVIDER = Path(onnxruntime.__file__).parent / "capi" / "libonnxruntime_providers_cuda.so"


def stub_libraries():
    """A folder with every CUDA library that the provider links, under its own name."""

    def make(folder):
        needed = re.findall(r"\[(libcu\S+)\]", build.run("readelf", "-d", _PROVIDER))
        symbols = defaultdict(list)
        pattern = r"U (_*cu\w+)(?:@(\S+))?"
        for name, library in re.findall(pattern, build.run("nm", "-D", "-u", _PROVIDER)):
            symbols[library or "libcuda.so.1"].append(name)  # the driver's have no version
        for library in needed:
            stubs, versions = folder / "stubs.c", folder / "versions"
            names = symbols[library]
            stubs.write_text(
                "".join(f"__attribute__((weak)) int {n}() {{ return 0; }}\n" for n in names)
            )
            versions.write_text(f"{library} {{ global: *; }};")
            answers = [build.HERE / "cuda_stubs.cpp"] if "cudart" in library else []
            build.run(
                *("gcc", "-shared", "-fPIC", f"-I{build.cuda_root() / 'include'}", stubs, *answers),
                *(f"-Wl,-soname,{library},--version-script,{versions}", "-o", folder / library),
            )

    return build.built("stubs", (onnxruntime.__version__, build.sources("cuda_stubs.cpp")), make)


def placed(graphs, folder):
    """The graphs' files after placement. The stubs stay out of this process."""
    environment = os.environ | {"LD_LIBRARY_PATH": str(stub_libraries())}
    command = sys.executable, "-m", "tests.standin.placement", folder, *graphs
    build.run(*command, env=environment, cwd=build.HERE.parents[1])
    return [Path(folder, f"{index}.onnx") for index in range(len(graphs))]


def main(folder, *graphs):
    from tdnet.learned.cuda.cuda_provider import CUDA_PROVIDER, provider_settings
    from tdnet.learned.onnx_runtime import session_options

    for index, graph in enumerate(graphs):
        options = session_options(1)
        options.optimized_model_filepath = str(Path(folder, f"{index}.onnx"))
        providers = [(CUDA_PROVIDER, provider_settings(0, "fp32"))]
        session = onnxruntime.InferenceSession(graph, options, providers, enable_fallback=0)
        assert CUDA_PROVIDER in session.get_providers()


if __name__ == "__main__":
    main(*sys.argv[1:])
