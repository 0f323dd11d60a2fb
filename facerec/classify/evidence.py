"""What coding makes of one face."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imaging.files.picture import Array


@dataclass(frozen=True, eq=False)
class Evidence:
    model: str  # "cab", "reweighted", "noisy", or for plain coding the kind of the vectors
    atoms: Array  # the gallery faces that the code uses
    weights: Array
    residuals: Array  # one per person, from 0 for a perfect fit to about 1 for none
    occlusion: Array | None = None  # shaped like the face, from 0 to 1
    cosines: Array | None = None  # with each person's nearest atom; it orders equal residuals
    baseline: float = 1.0  # the residual that needs nobody's photos
    perplexity: float = 1.0  # one over a pixel's typical likelihood, under a model that has one
    handicap: float = 1.0  # a factor on the threshold, for a face that could match by chance

    @cached_property
    def ranking(self) -> Array:
        if self.cosines is None:
            return np.argsort(self.residuals, kind="stable")
        return np.lexsort((-self.cosines, self.residuals))

    @property
    def uses_embeddings(self) -> bool:
        return self.model in ("learned", "joined")

    @property
    def strength(self) -> float:
        """How well the best person fits. Embeddings of two people are nearly orthogonal, so the fit
        itself counts; any face's pixels or gradients fit in part, so only a margin does."""
        return self.explained if self.uses_embeddings else self.margin

    @property
    def margin(self) -> float:
        """How far the best residual is below the next, and below the baseline."""
        best, *second = self.residuals[self.ranking[:2]]
        runner_up = min([*second, self.baseline])
        if self.model == "reweighted":  # as a fraction of the fit, which corruption makes small
            return max(0.0, float((runner_up - best) / (1.01 - best)))
        return max(0.0, float(1 - best / max(runner_up, 1e-9)))

    @property
    def explained(self) -> float:
        """The fraction of the signal's squared norm that the best person's atoms explain."""
        return max(0.0, 1 - float(self.residuals.min()) ** 2)
