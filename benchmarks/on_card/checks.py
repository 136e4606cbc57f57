"""A visit to a card runs these checks, in this order."""

import os
import re
import shutil
import sys
import sysconfig
from pathlib import Path

from on_card.report import CARD, CROPS, DECODING, ENCODING, LAYER, ROUND_TRIP, SINGLE
from on_card.running import NO_RUNNER, ROOT, Check, Runner

SITE = ROOT / "build" / "gpu-site"  # outlasts the check, for work by hand with PYTHONPATH
CHECKPOINTS = [ROOT / "train" / "checkpoints" / name for name in ("best.pt", "paper.pt")]
GPU_BACKENDS = ("tensorrt", "cuda", "torch")
_PYTHON = sys.executable
_PIP = (_PYTHON, "-m", "pip", "install", "--quiet", "--root-user-action=ignore")
_PYTEST = (_PYTHON, "-m", "pytest", "-m", "gpu", "--tb=short", "-p", "no:cacheprovider")
_CARD_FACTS = "--query-gpu=name,compute_cap,driver_version,memory.total,pcie.link.gen.max"
_BROKEN = rf"no  backend \w+: (?!.*({NO_RUNNER.pattern})).*"  # for a cause but a missing library
# These launch only our own kernels, so a sanitizer spends no time on cuDNN's.
_OF_KERNELS = ("tests/kernels/", "tests/runtime/learned/cuda/test_fused.py")
_CLEAN = {"memcheck": "ERROR SUMMARY: 0 errors", "racecheck": "RACECHECK SUMMARY: 0 hazards"}


class Visit:
    def __init__(self, runner: Runner, scratch: Path, is_brief: bool) -> None:
        self._runner, self._scratch, self._is_brief = runner, scratch, is_brief
        self._pictures = scratch / "pictures"

    def arrive(self, bundle: Path | None, extra: str | None, pictures: Path | None) -> None:
        self._runner.in_turn(Check("nvidia-smi", ["nvidia-smi", _CARD_FACTS, "--format=csv"], 20))
        self._install(bundle and bundle.resolve(), extra)
        if pictures is None and bundle and (bundle / "pictures").is_dir():
            pictures = bundle / "pictures"
        source = [pictures.resolve()] if pictures else []
        self._runner.in_turn(self._part(CARD, "arrival", 40, *source)._replace(is_needed=True))

    def check(self) -> None:
        """Timings have the machine to themselves. racecheck is slow, and gets what time is left."""
        files = self._test_files()
        of_kernels = [file for file in files if file.startswith(_OF_KERNELS)]
        self._runner.side_by_side(
            *(self._part(f"{ROUND_TRIP} {it.name}", "round_trip", 90, it) for it in CHECKPOINTS),
            *(_sanitized("memcheck", file, 90) for file in of_kernels),
            *(Check(file, [*_PYTEST, "-q", file], 90) for file in files),
            Check("doctor", ["tdnet", "doctor"], 90, good_sign="ok  GPU", bad_sign=_BROKEN),
        )
        self._runner.in_turn(
            self._bench(DECODING, "cuda", "batches", 90),
            self._part(LAYER, "layer", 40),
            *(self._bench(f"{ENCODING} {it}", it, "encoding", 45) for it in GPU_BACKENDS),
            self._bench(f"{SINGLE} cuda", "cuda", "single", 45, (0.4, 24)),
            self._bench(CROPS, "cpu", "crops", 30),
        )
        self._runner.side_by_side(*(_sanitized("racecheck", file, 300) for file in of_kernels))

    def tune(self) -> None:
        """These say which kernels to change, and which work should stay on the CPU."""
        batch = 2 if self._is_brief else 1024
        self._runner.in_turn(
            self._part("variants", "variants", 100, batch),
            self._part("time by kernel", "kernel_times", 60, batch)._replace(
                runner_is_optional=True
            ),
            *(
                self._bench(f"{SINGLE} {it}", it, "single", 80, (0.1, 0.4, 2.4, 24))
                for it in GPU_BACKENDS
            ),
        )

    def _install(self, bundle: Path | None, extra: str | None) -> None:
        commands = SITE / "bin" if bundle else Path(sysconfig.get_path("scripts"))
        paths = {"PATH": [commands], "PYTHONPATH": [ROOT / "benchmarks"]}
        command: list[object] = []
        if bundle:
            shutil.rmtree(SITE, ignore_errors=True)
            paths["PYTHONPATH"].insert(0, SITE)
            command = [*_PIP, "--no-index", "--no-deps", "--no-build-isolation", "--target", SITE]
            command += [f"--config-settings=build-dir={SITE.with_name('gpu-native')}", ROOT]
            command += sorted(bundle.glob("wheels/*.whl"))
        elif extra:
            command = [*_PIP, "--editable", f"{ROOT}[{extra},test]", "torchvision"]
            command += ["onnxruntime-gpu[cuda,cudnn]"]
        for name, first in paths.items():
            folders = [*first, *filter(None, [os.environ.get(name)])]
            self._runner.environment[name] = os.pathsep.join(map(str, folders))
        if command:
            self._runner.in_turn(Check("install", command, 150, is_needed=True))

    def _test_files(self) -> list[str]:
        """They are all files that have a GPU test, or might have but do not load."""
        listing = [*_PYTEST, "--collect-only", "-q"]
        self._runner.in_turn(Check("finding the tests", listing, 60), even_if_not_chosen=True)
        log = self._runner.outcomes["finding the tests"].log
        return sorted(set(re.findall(r"^(?:ERROR )?(tests/[\w/]+\.py)(?:::|$| -)", log, re.M)))

    def _part(self, name: str, module: str, seconds: float, *arguments: object) -> Check:
        """The module is one of this folder's scripts."""
        findings = self._scratch / f"{name}.json"
        command = [_PYTHON, "-m", f"on_card.{module}", findings, self._pictures, *arguments]
        return Check(name, command, seconds, findings=findings)

    def _bench(
        self, name: str, backend: str, part: str, seconds: float, sizes: tuple[float, ...] = ()
    ) -> Check:
        output, sizes = self._scratch / name, (0.01,) if self._is_brief else sizes
        command = ["tdnet-bench", "latency", self._pictures, "-o", output, "--peer", "none"]
        command += ["--part", part, "--backend", backend, *(f"--megapixels={it}" for it in sizes)]
        command += ["--ckpt", CHECKPOINTS[0]] if backend == "torch" else []
        command += ["--seconds=0", "--largest-batch=1"] if self._is_brief else ["--seconds=1.5"]
        findings = output / "latency.json"
        return Check(name, command, seconds, findings=findings, runner_is_optional=name != DECODING)


def _sanitized(tool: str, file: str, seconds: float) -> Check:
    # A driver call that fails is pycuda's to report, and it makes one on purpose at every exit.
    options = ["--tool", tool, "--error-exitcode", 1, "--report-api-errors", "no"]
    command = [
        "compute-sanitizer",
        *options,
        "--print-limit",
        20,
        "--launch-timeout",
        0,
        *_PYTEST,
        "-v",
        file,
    ]
    return Check(f"{tool} {file}", command, seconds, good_sign=_CLEAN[tool])
