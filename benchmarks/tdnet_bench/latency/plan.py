"""What `tdnet-bench latency` is asked to measure."""

from collections.abc import Sequence
from dataclasses import dataclass

PARTS = (
    *("stages", "throughput", "steady", "cold", "pillow", "calls", "sizes", "endurance"),
    *("batches", "encoding", "single", "crops"),
)
MEGAPIXELS = (0.1, 0.4, 2.4, 6.0, 24.0)
QUALITY = 50  # near 0.5 bpp on Kodak


@dataclass(frozen=True)
class LatencyPlan:
    parts: Sequence[str]
    tune: str | None
    repeats: int  # rounds of timings on each picture
    megapixels: Sequence[float]
    endurance_pictures: int
    seconds: float  # of steady load, each way
    largest_batch: int
