"""What it costs to break a limit. With this cost the problem always has a solution, and bounded multipliers.

Constraints fall into groups, two for each kind of limit: harm, and violations that exist without EVs. In
each step a group has one slack s ≥ 0, its worst excess, which costs linear·s + ½·quadratic·s². Since only the
worst counts, the cost does not depend on which other constraints are in the working set.
"""

from dataclasses import dataclass

import numpy as np

# The linear weight, in units of what it costs to move the whole fleet far enough for 1 p.u., and the slack in
# p.u. at which the marginal cost has doubled. Harm outweighs a shortfall and mending, and those any tariff.
_HARM, _HARM_DOUBLES_PU = 1000.0, 0.002
_MENDING, _MENDING_DOUBLES_PU = 20.0, 0.1


@dataclass(frozen=True)
class Penalty:
    """The weights of G groups.

    Group 2k is harm to the k-th kind of limit, and 2k + 1 its existing violations.
    """

    linear: np.ndarray  # (G,) per p.u.
    quadratic: np.ndarray  # (G,) per p.u.²

    def cost(self, slack_pu: np.ndarray) -> np.ndarray:
        """(G,) for the (G, T) slacks."""
        return self.linear * slack_pu.sum(axis=1) + self.quadratic * np.square(slack_pu).sum(axis=1) / 2

    def slack(self, group: np.ndarray, step: np.ndarray, multipliers: np.ndarray, steps: int) -> np.ndarray:
        """(G, T): the slacks whose marginal cost is the sum of their constraints' multipliers."""
        total = np.bincount(group * steps + step, multipliers, len(self.linear) * steps).reshape(-1, steps)
        return (total - self.linear[:, None]).clip(0) / self.quadratic[:, None]


def penalty_for(kinds: int, cost_per_pu: float) -> Penalty:
    """The same weights for every kind of limit, since all are in p.u."""
    linear = cost_per_pu * np.tile([_HARM, _MENDING], kinds)
    return Penalty(linear, linear / np.tile([_HARM_DOUBLES_PU, _MENDING_DOUBLES_PU], kinds))
