"""The colour of each regime, which is the same in every figure."""

from collections.abc import Sequence

from stoichjax.plot.style import unused_colour

# A kind has its own hues, pale enough to carry curves: cool for rest, warm for cycles and purple for the irregular.
# The first is for all populations together. The others tell apart the six further communities of three.
_SHADES = {
    "equilibrium": ("#6BAED6", "#BFE3B4", "#B5A6D6", "#4FAE8F", "#D5E5F4", "#A8B86C", "#2F7FAE"),
    "cycle": ("#F4A259", "#FBE0A6", "#E3B505", "#D9794B", "#F8C4B4", "#B98A55", "#F2EE6B"),
    "chaos": ("#CC79A7", "#EBC3DC", "#A6548A", "#E8607F", "#7A3B69", "#F59BC8", "#B5838D"),
    "torus": ("#9467BD", "#D9A3E0", "#5E4FA2", "#C060E0", "#7F74B5", "#E3D0FF", "#472D7B"),
}
_WITHOUT_ATTRACTOR = {"unresolved": "#999999", "failed": "#333333"}
_LIFELESS = "#F3F0E8"


def regime_colour(kind: str, present: Sequence[str], populations: Sequence[str]) -> str:
    """It depends on the kind and on which of the model's populations are present, and on nothing else in a figure."""
    if kind not in _SHADES:
        return _WITHOUT_ATTRACTOR.get(kind, _WITHOUT_ATTRACTOR["unresolved"])
    if kind == "equilibrium" and populations and not present:
        return _LIFELESS
    shades = _SHADES[kind]
    if len(present) == len(populations):
        return shades[0]
    community = sum(2**i for i, name in enumerate(populations) if name in present)
    return shades[1 + (community - 1) % (len(shades) - 1)]


def regime_colours(names: Sequence[str], populations: Sequence[str]) -> list[str]:
    """For names such as "cycle: P + C", with no colour twice.

    More than three populations have more communities than an eye can tell colours, so some share one. Where two such
    meet in a figure, or two attractors of one regime do, the later gets a colour that is free.
    """
    parts = (name.partition(": ") for name in names)
    colours = [
        regime_colour(kind, [one for one in community.split(" + ") if one in populations], populations)
        for kind, _, community in parts
    ]
    for i, own in enumerate(colours):
        if own in colours[:i]:
            colours[i] = unused_colour(colours)
    return colours
