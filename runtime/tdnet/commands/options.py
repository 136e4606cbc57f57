"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Option

Engine = Annotated[
    Path | None, Option(metavar="DIR", help="An engine folder, in place of the shipped model.")
]
Backend = Annotated[
    str | None, Option(metavar="tensorrt|cuda|cpu", help="Default: the best that works.")
]
Threads = Annotated[int | None, Option(min=1, metavar="N", help="CPU threads. Default: all cores.")]
Device = Annotated[int | None, Option(min=0, metavar="N", help="Which GPU to use.")]

Group = Annotated[
    int | None, Option(metavar="N", help="A rank group of the Tucker layer; 1 is the largest file.")
]
Quality = Annotated[
    float | None, Option("--quality", "-q", metavar="0..100", help="Quality. Default: 70.")
]
Frame = Annotated[
    int | None, Option(metavar="N", help="Which frame or page to take, counting from 0.")
]

Force = Annotated[bool, Option("--force", "-f", help="Overwrite existing output.")]
SkipExisting = Annotated[
    bool, Option("--skip-existing", help="Leave existing output alone, to resume a job.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only errors.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]

MaxPixels = Annotated[int, Option(min=1, metavar="N", help="Refuse pictures with more pixels.")]
MaxSide = Annotated[int, Option(min=1, metavar="N", help="Refuse pictures with a longer side.")]
MaxMetadata = Annotated[int, Option(min=0, metavar="BYTES", help="Refuse more metadata.")]
