"""How far beyond its training inputs a fit may be asked without a warning."""

import numpy as np

from bppr_jax.data.errors import warn
from bppr_jax.data.features import Feature
from bppr_jax.data.inputs import InputEncoding

# In training ranges, on the scale on which the model sees the input.
MARGIN = 0.5
MAX_NAMED = 3


class Reach:
    """It warns of each input once."""

    def __init__(self, inputs: InputEncoding) -> None:
        self._features = inputs.features
        self._low, self._high = np.array(list(map(_limits, inputs.features))).T.copy()

    def check(self, codes: np.ndarray) -> None:
        far = (codes < self._low) | (codes > self._high)
        if not far.any():
            return
        places, cases = np.flatnonzero(far.any(axis=0)), []
        self._low[places], self._high[places] = -np.inf, np.inf
        for place in places[:MAX_NAMED]:
            feature, row = self._features[place], far[:, place].argmax()
            cases.append(
                f"{feature.name!r} is {feature.values(codes[row, place]):.4g} in row {row}, and "
                f"ran from {feature.lower:.4g} to {feature.upper:.4g}"
            )
        more = f"; and so for {len(places) - MAX_NAMED} more inputs" * (len(places) > MAX_NAMED)
        warn(
            f"X lies far outside the training range: {'; '.join(cases)}{more}. Neither predictions "
            "nor intervals can be trusted there. Check the units, or add runs."
        )


def _limits(feature: Feature) -> tuple[float, float]:
    """As codes."""
    if feature.levels:
        return (-MARGIN, 1 + MARGIN) if feature.interpolates else (-np.inf, np.inf)
    lower, upper = feature.lower, feature.upper
    if feature.logarithmic and lower > 0:
        factor = (upper / lower) ** MARGIN
        return lower / factor, upper * factor
    slack = max(MARGIN * (upper - lower), 1e-6 * abs(upper))
    return lower - slack, upper + slack
