"""One picture of why a face got its name."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from facerec.classify.coding import Evidence
from facerec.gallery.contents import Contents
from facerec.images import as_floats
from facerec.match import Label, Match
from imaging.commands.terminal import printable
from imaging.files.picture import Array
from imaging.fonts import families_for

_BEST_PHOTOS = 3
_BEST_PEOPLE = 8
_WINNER = "tab:orange"
_OTHERS = "tab:blue"


def draw(match: Match, face: Array, evidence: Evidence, gallery: Contents) -> Figure:
    names = gallery.names
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    name = "Unknown" if match.label is None else _shown(match.label)
    figure.suptitle(f"{name}: confidence {match.confidence:.2f}, SCI {match.sci:.2f}")
    pictures, charts = np.ravel(np.array(figure.subfigures(2, 1)))
    hidden = np.zeros_like(face) if evidence.occlusion is None else evidence.occlusion
    shown = [
        (face, "Probe"),
        (_reconstruction(face, gallery.faces_of(evidence.ranking[0]), hidden), "Reconstruction"),
    ]
    if match.occluded is not None:
        shown.append((hidden, f"{match.occluded:.0%} hidden"))
    panels = pictures.subplots(1, len(shown) + _BEST_PHOTOS)
    for slot in np.argsort(-evidence.weights)[:_BEST_PHOTOS]:
        atom = evidence.atoms[slot]
        title = f"{_shown(names[gallery.people[atom]])}: {evidence.weights[slot]:.2f}"
        shown.append((as_floats(gallery.faces[atom]), title))
    for panel in panels:
        panel.set_axis_off()
    for panel, (image, title) in zip(panels, shown, strict=False):
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set_title(title, fontsize=9)
    left, right = charts.subplots(1, 2, width_ratios=[3, 2])
    _draw_coefficients(left, evidence, gallery)
    _draw_residuals(right, evidence, names)
    for text in figure.findobj(Text):
        text.set_fontfamily(families_for(text.get_text()))
    return figure


def _reconstruction(face: Array, own: Array, hidden: Array) -> Array:
    """The best person's photos, mixed to fit the pixels that are not hidden."""
    own = own.reshape(-1, face.size)
    weighted = own * (1 - hidden.ravel())
    system = weighted @ own.T
    system += (1e-3 * np.trace(system) / len(own) + 1e-9) * np.eye(len(own))
    return (np.linalg.solve(system, weighted @ face.ravel()) @ own).reshape(hidden.shape)


def _draw_coefficients(panel: Axes, evidence: Evidence, gallery: Contents) -> None:
    winning = gallery.people[evidence.atoms] == evidence.ranking[0]
    panel.vlines(evidence.atoms, 0, evidence.weights, np.where(winning, _WINNER, _OTHERS).tolist())
    panel.set(
        xlim=(-1, len(gallery.faces)), xlabel="Gallery photos, by person", ylabel="Coefficient"
    )


def _draw_residuals(panel: Axes, evidence: Evidence, names: Sequence[Label]) -> None:
    best = evidence.ranking[:_BEST_PEOPLE]
    colours = [_WINNER] + [_OTHERS] * (len(best) - 1)
    panel.barh(range(len(best)), evidence.residuals[best], color=colours)
    panel.set_yticks(range(len(best)), [_shown(names[person]) for person in best], fontsize=8)
    panel.set_xlabel("Residual")
    panel.invert_yaxis()


def _shown(label: Label) -> str:
    """A name as text, never as Matplotlib's mathematics."""
    return printable(label)[:24].replace("$", r"\$")
