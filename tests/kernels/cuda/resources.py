import re

from tests import standin


def resources(architecture, *sources):
    """Each kernel's registers, static shared bytes and spilled bytes, from the assembler."""
    cubins, reports = zip(*(standin.real_cubin(s, architecture) for s in sources), strict=True)
    assert all(cubin.startswith(b"\x7fELF") for cubin in cubins)
    report = "".join(reports)
    found = {}
    for name, text in re.findall(
        r"entry function '(\w+)'(.*?)(?=entry function|$)", report, re.DOTALL
    ):
        shared = re.search(r"(\d+) bytes smem", text)
        spilled = sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack)", text)))
        found[name] = (
            int(re.search(r"Used (\d+) registers", text)[1]),
            int(shared[1]) if shared else 0,
            spilled,
        )
    return found
