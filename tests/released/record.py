"""Adds the record of a release: its surface, its codes and its fits. The records already here never change.

In a checkout of the release:

    python -m tests.released.record

For a release that is older than this folder, put its checkout first on the path:

    PYTHONPATH=RELEASE:. python -P -m tests.released.record
"""

import json
from pathlib import Path

import riskcast
from tests.released.codes import released_codes
from tests.released.fits import CASES
from tests.released.surface import surface


def lines(value, depth):
    """JSON with a line for each member or column, and floats to ten figures."""
    if not depth or not value:
        return json.dumps(json.loads(json.dumps(value), parse_float=lambda text: float(f"{float(text):.10g}")))
    return "{\n" + ",\n".join(f"{json.dumps(key)}: {lines(each, depth - 1)}" for key, each in value.items()) + "\n}"


def main():
    texts = {
        "surface": lines(surface(), 3),
        "codes": json.dumps(released_codes(), indent=0),
        "fits": lines({name: case() for name, case in CASES.items()}, 3),
    }
    folder = Path(__file__).parent / riskcast.__version__
    folder.mkdir()
    for name, text in texts.items():
        (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")
    print(f"Recorded {Path(riskcast.__file__).parent} in {folder}")


if __name__ == "__main__":
    main()
