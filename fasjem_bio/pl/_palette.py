"""The colours of modules, which the plots and the report's own drawing share."""

from __future__ import annotations

from colorsys import hls_to_rgb

NEUTRAL = "#B0B0B0"
MODULE_COLORS = (
    *("#1F77B4", "#FF7F0E", "#2CA02C", "#D62728", "#9467BD", "#8C564B", "#E377C2", "#BCBD22", "#17BECF", "#393B79"),
    *("#E7BA52", "#637939", "#A55194", "#00A087"),
)


def module_color(module: int) -> str:
    """Give each module a colour, and grey to genes in none. After the first ones, hues step by the golden angle."""
    if module < len(MODULE_COLORS):
        return MODULE_COLORS[module] if module >= 0 else NEUTRAL
    channels = hls_to_rgb(module * 0.381966 % 1, (0.3, 0.45, 0.6)[module % 3], 0.75)
    return "#" + bytes(round(255 * each) for each in channels).hex()
