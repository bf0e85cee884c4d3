"""How closely the problem is solved."""

GAP = 1.3e-3
"""The duality gap, as a share of the energy cost. With the correction loop's, it keeps a run within 0.2%."""

OF_SLACK = 0.05
"""Where a limit cannot be kept, its excess is the least possible to within this share."""

GAP_PER_PU = 5.0
"""A model that is still in error is solved more roughly: to half of what its error is worth in cost."""

ROOM_PU = 1e-3
"""Room under a limit that is worth planning again for.

Less is worth under 0.1% of the cost on the reference cases.
"""
