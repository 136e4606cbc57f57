"""The least time that each stage of the native decoder could take on this core."""

from collections import Counter

from tdnet.bitstream.container import unpack
from tdnet.bitstream.tiling import latent_grid, tiles_touching
from tdnet.codec import Codec
from tdnet.model.steps import log_step_of
from tdnet.support import timing
from tdnet_kernels.entropy.coder import Limit


def record_limits(codec: Codec, data: bytes) -> dict[str, int]:
    """Records a time under the name of each stage, and returns each one's count of operations.

    `data` is a file with no group. Only a light model's synthesis is native, and has a limit.
    """
    container = unpack(data, codec.limits)
    if not container.tiles or codec.backend != "cpu":
        return {}
    header = container.header.learned()
    model, log_step = codec.models.for_decoding(header.model_id), log_step_of(header.step_code)
    grid = latent_grid(header.width, header.height, header.block)
    operations: Counter[str] = Counter()
    for stream, tile in zip(container.tiles, tiles_touching(grid, grid), strict=True):
        code = model.coder.decode(stream, (tile.height, tile.width), log_step, None)
        limits: dict[str, Limit] = {"cabac": model.coder.limit(code, log_step)}
        if model.has_native_weights:
            limits["decoder"] = model.light_decoder.limit(code)
        for stage, limit in limits.items():
            timing.record(stage, 1000 * limit.seconds)
            operations[stage] += limit.operations
    return dict(operations)
