"""Writes docs/gallery.md and draws its pictures: python -m scripts.gallery [NAME ...]"""

import sys
from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from mfg_tf.views.figures import png
from scripts.gallery import pictures
from scripts.gallery.entries import ENTRIES
from scripts.gallery.page import PAGE, page
from scripts.running import PICTURES


def main() -> None:
    PAGE.write_bytes(page().encode())
    drawers: dict[str, Callable[[], Figure]] = {
        name: partial(pictures.game, name) for name in ENTRIES
    }
    drawers |= {"readme": pictures.readme, "black_box": pictures.black_box}
    for name in sys.argv[1:] or drawers:
        (PICTURES / f"{name}.png").write_bytes(png(drawers[name]()))


main()
