"""Pictures are put together from their layers here, a batch at a time and on any device."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tdnet.bitstream.container import ALPHA_PARTS, Container, Part
from tdnet.bitstream.depth import Depth, stated_depth
from tdnet.bitstream.header import Header
from tdnet.bitstream.tiling import Box
from tdnet.images.pixels import BYTES, SIGNAL
from tdnet.images.planes import HostPlanes, Planes
from tdnet.learned.interface import DecodeJob
from tdnet.limits import Limits
from tdnet.support import timing
from tdnet.support.attempts import Attempt, attempting
from tdnet.support.threads import Workers

DecodeLearned = Callable[[Sequence[DecodeJob]], list[Attempt[None]]]


class Canvas(NamedTuple):
    """A part of a file's picture is wanted in these planes. A preview has one pixel a position."""

    container: Container
    box: Box  # in the picture's pixels
    planes: Planes  # grey or RGB as the file is, and then its alpha if that is wanted
    preview: bool = False
    full_depth: bool = False  # a deep picture's planes have its own type, and are on the host
    shrink: float = 1  # as in a DecodeJob; a preview that has it stands in for a reduced picture

    @property
    def is_plain(self) -> bool:
        is_learned = self.container.header.window is None and Part.DEPTH not in self.container.parts
        return is_learned and self.planes.shape[2] in (1, 3)

    def scaled(self, box: Box) -> Box:
        return box.to_positions() if self.preview else box

    def part(self, box: Box) -> Planes:
        if box == self.box:
            return self.planes
        return self.planes[self.scaled(box).within(self.scaled(self.box))]


class _Plan:
    """It holds what one canvas needs of the learned layer, and the steps that then finish it."""

    def __init__(self, canvas: Canvas, workers: Workers, limits: Limits) -> None:
        self.jobs: list[DecodeJob] = []
        self.last_steps: list[Callable[[], None]] = []
        self._workers = workers
        container, planes = canvas.container, canvas.planes
        self._depth = stated_depth(container)
        if planes.shape[2] in (2, 4) and container.parts.keys() & ALPHA_PARTS:
            self._add_alpha(canvas._replace(planes=planes[:, :, -1:]), limits)
            canvas = canvas._replace(planes=planes[:, :, :-1])
        if self._depth is None:
            self._add_layers(canvas)
        else:
            self._add_deep(canvas, self._depth)

    def _add_deep(self, canvas: Canvas, depth: Depth) -> None:
        from tdnet.decoding.deep import finish, marks_within

        container, box, planes, preview, full_depth, _ = canvas
        marks = marks_within(container, depth, box, preview)
        header, shape = container.header, planes.shape
        if header.window is None and header.colours:  # here, that only says that the RGB is grey
            container = container._replace(header=header._replace(colours=None))
            shape = *shape[:2], 1
        coded = HostPlanes.empty(shape, SIGNAL if header.window is None else BYTES)
        self._add_layers(Canvas(container, box, coded, preview))
        coded = coded if shape == planes.shape else coded.as_rgb()
        self.last_steps.append(
            lambda: finish(coded.to_host(), depth, marks, full_depth, planes, self._workers)
        )

    def _add_layers(self, canvas: Canvas) -> None:
        header = canvas.container.header
        if header.window is None:
            self._add_learned(canvas, canvas.box, canvas.box)
            return
        from tdnet.decoding.overlay import Overlay  # a photograph loads no WebP

        exact = Overlay(canvas.container, Part.EXACT, canvas.box, canvas.preview, self._workers)
        learned = header.window.overlap(canvas.box)
        if learned != canvas.box and not exact.is_full:
            canvas.planes.fill(0)
        if not learned.is_empty and not exact.is_full:
            corner = -header.window.left, -header.window.top
            wanted = exact.boxes_seen_through(learned, header.window)
            self._add_learned(canvas, learned, learned.moved(*corner), wanted)
        self.last_steps.append(lambda: exact.lay_on(canvas.planes))

    def _add_learned(
        self, canvas: Canvas, box: Box, in_window: Box, wanted: Sequence[Box] | None = None
    ) -> None:
        header, into = canvas.container.header.learned(), canvas.part(box)
        region = canvas.scaled(in_window)
        self.jobs.append(
            DecodeJob(header, canvas.container.tiles, region, into, wanted, canvas.shrink)
        )
        if canvas.preview and canvas.shrink > 1:
            self.last_steps.append(lambda: _soften(into))
        if colours := header.colours:
            from tdnet_kernels.tucker.colours import turning_back

            self.last_steps.append(lambda: into.map_colours(turning_back(colours)))

    def _add_alpha(self, canvas: Canvas, limits: Limits) -> None:
        from tdnet.bitstream.alpha import lossy_alpha, unpack_alpha
        from tdnet.decoding.overlay import Overlay, reduced
        from tdnet.images.deep.values import alpha_in_bytes, alpha_in_own_type

        container, box, target, preview, full_depth, _ = canvas
        planes = HostPlanes.empty(target.shape) if full_depth else target
        if container.lacks_alpha:
            planes.fill(255)
        elif Part.LOSSY_ALPHA in container.parts:
            self._add_layers(Canvas(lossy_alpha(container, limits), box, planes, preview))
        elif Part.WEBP_ALPHA in container.parts:
            Overlay(container, Part.WEBP_ALPHA, box, preview, self._workers).lay_on(planes)
        else:
            whole, own = container.header.whole, self._depth.dtype if self._depth else BYTES
            with timing.stage("assemble"):
                alpha = unpack_alpha(container.parts[Part.ALPHA], whole.width, whole.height, own)
                alpha = alpha[box.within(whole)]
                if full_depth:
                    planes = HostPlanes(alpha[..., None])
                else:
                    alpha = alpha_in_bytes(alpha, self._depth) if self._depth else alpha
                    planes.write((reduced(alpha) if preview else alpha)[..., None])
        if full_depth and (depth := self._depth):
            self.last_steps.append(lambda: target.write(alpha_in_own_type(planes.to_host(), depth)))

    def finish(self) -> None:
        for step in self.last_steps:
            step()


def _soften(preview: Planes) -> None:
    """Mean channels are sharper than the means of their squares, by about this much."""
    from PIL import Image, ImageFilter

    taps = 0.06, 0.88, 0.06
    kernel = ImageFilter.Kernel((3, 3), [down * across for down in taps for across in taps])
    padded = np.pad(preview.to_host(), ((1, 1), (1, 1), (0, 0)), "edge")  # Pillow skips the rim
    image = Image.fromarray(padded[..., 0] if padded.shape[2] == 1 else padded)
    preview.write(np.atleast_3d(np.asarray(image.filter(kernel)))[1:-1, 1:-1])


def compose(
    canvases: Sequence[Attempt[Canvas]],
    decoder_for: Callable[[Header], DecodeLearned],
    workers: Workers,
    limits: Limits,
) -> list[Attempt[None]]:
    """`decoder_for` is asked only where a learned layer is needed, since it loads a model."""
    # Plain photographs need next to nothing here, which a thread would only slow down.
    is_inline = len(canvases) == 1 or all(isinstance(c, Canvas) and c.is_plain for c in canvases)
    each = map if is_inline else workers.map
    plans = list(each(attempting(partial(_Plan, workers=workers, limits=limits)), canvases))
    batches: dict[DecodeLearned, list[tuple[int, DecodeJob]]] = {}
    for index, plan in enumerate(plans):
        for job in plan.jobs if isinstance(plan, _Plan) else ():
            decode = attempting(decoder_for)(job.header)
            if callable(decode):
                batches.setdefault(decode, []).append((index, job))
            else:
                plans[index] = decode
    for decode, batch in batches.items():
        for (index, _), refusal in zip(batch, decode([job for _, job in batch]), strict=True):
            plans[index] = refusal or plans[index]
    return list(each(attempting(_Plan.finish), plans))
