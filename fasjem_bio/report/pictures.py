"""Turn plots into the pictures of a page. Matplotlib is imported only once something is drawn."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from .. import pl
from .._utils.messages import some_of
from ..results import Networks
from ..tl._sections import Sections
from .contents import Contents

#: A figure is shown so large that its smallest text has this many pixels.
_LEGIBLE = 12
#: In inches.
_MARGIN = 0.1
#: The rows of a map that fits beside the summary, and of one that fits on a screen.
LEADING_MODULES, MOST_MODULES = 15, 40
_DRAWN_MODULES, _DRAWN_SECTIONS = 4, 9


class Picture(NamedTuple):
    """An SVG as a URL, its width in pixels, and what it leaves out if it does not say so itself."""

    source: str
    width: int
    cut: str = ""


#: By the names of their captions.
Pictures = dict[str, list[Picture]]


def picture(name: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Picture:
    """Draw a plot without showing it."""
    import matplotlib.pyplot as plt

    with plt.ioff():
        return picture_of(name, plot(*arguments, **options, show=False))


def picture_of(name: str, axes: Any) -> Picture:
    """Save and close the figure of these axes, or of this list of them."""
    import matplotlib.pyplot as plt
    from matplotlib.text import Text

    buffer, figure = io.BytesIO(), (axes[0] if isinstance(axes, list) else axes).figure
    # Left to savefig, the layout and the crop would take a whole drawing more.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    crop = figure.get_tightbbox().padded(_MARGIN)
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(buffer, format="svg", bbox_inches=crop, metadata={"Date": None, "Creator": None})
    smallest = min((text.get_fontsize() for text in figure.findobj(Text) if text.get_text()), default=_LEGIBLE)
    plt.close(figure)
    points = float(buffer.getvalue().partition(b' width="')[2].partition(b"pt")[0])
    source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return Picture(source, round(points * _LEGIBLE / smallest))


def pictures_of_networks(net: Networks) -> Pictures:
    """Draw all that needs only the networks, and has something to show."""
    plots: dict[str, Any] = {"checks": pl.checks}
    several = len(net.groups) > 1
    if several and len(net.modules()):
        plots["modules"] = partial(pl.modules, n=LEADING_MODULES)
    if several and net._present.any():
        plots |= {each.__name__: each for each in (pl.heatmap, pl.sharing, pl.similarity)}
    if net._shown.any():
        by_degree = np.isnan(net._diagnostics.abundance).any()
        plots |= {"hubs-by-degree": pl.hubs} if by_degree else {"hubs": partial(pl.hubs, by="excess")}
    return {name: [picture(name, plot, net)] for name, plot in plots.items()}


def pictures_of_rows(contents: Contents) -> Pictures:
    """Draw the modules on a section or in a cohort, if its rows are at hand."""
    net, adata = contents.net, contents.adata
    if adata is None or not adata.n_obs or (modules := contents.found_modules).empty:
        return {}
    if net.params["spatial"] in adata.obsm:
        return {
            "spatial": _on_the_tissue(net, adata, modules.sort_values("morans_i", ascending=False)["module"].tolist())
        }
    if len(net.groups) == 1 and contents.row_noun == "sample":
        from ..pl._cohort import modules_by_sample

        with suppress(ValueError):  # The object may have lost its values since the fit, and nothing else needs them.
            return {"cohort": [picture("cohort", modules_by_sample, net, adata, LEADING_MODULES)]}
    return {}


def _on_the_tissue(net: Networks, adata: AnnData, modules: list[int]) -> list[Picture]:
    import matplotlib.pyplot as plt

    from ..pl._spatial import draw_modules

    sections, drawn = Sections.of(net, adata), modules[:_DRAWN_MODULES]
    largest = sorted(sections.cells, key=lambda name: -len(sections.cells[name]))[:_DRAWN_SECTIONS]
    cut = (
        f"The report maps the clearest {some_of(len(drawn), len(modules), 'module')}"
        + f", on the largest {some_of(len(largest), len(sections.cells), 'section')}" * (len(sections.cells) > 1)
        + ". Use fasjem_bio.pl.spatial for any other."
    )
    with plt.ioff():
        return [picture_of("spatial", axes)._replace(cut=cut) for axes in draw_modules(sections, drawn, largest)]
