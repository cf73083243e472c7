"""What a fit keeps of the tracked arrays, with a warning for each way in which they fall short."""

import math
import warnings

import numpy as np
import xarray as xr

from bayes_stcar.errors import NowcastWarning
from bayes_stcar.models.paper.data.basis import TERMS, kernel_centres, kernel_count, kernel_width
from bayes_stcar.models.paper.data.growth import FEWEST_ARRAYS
from bayes_stcar.models.paper.data.lattice import Lattice
from bayes_stcar.models.paper.data.tracking import Tracked
from bayes_stcar.models.paper.settings import Paper

_FEWEST_PER_KERNEL = 12
# Kernels that take this share of the degrees of freedom make the estimate of σ a tenth too small.
_OVERFIT_SHARE = 0.2


def make_state(tracked: Tracked, settings: Paper) -> xr.Dataset:
    """The means, the choice of scans and arrays, and the kernels."""
    arrays, run, lattice = tracked.arrays, tracked.run, tracked.arrays.thinned(tracked.stride)
    order = min(settings.order, run.stop - run.start - tracked.span - 1)
    points = lattice.in_km(lattice.centres[:, tracked.fitted])
    independent = len(points) * min(math.prod(lattice.spacing) / math.prod(lattice.side), 1)
    kernels = min(settings.kernels or kernel_count(independent), len(points) // _FEWEST_PER_KERNEL)
    centres = kernel_centres(points, kernels)
    for message in _shortfalls(tracked, settings, order):
        warnings.warn(message, NowcastWarning, stacklevel=3)
    if (coefficients := len(TERMS) * kernels) > _OVERFIT_SHARE * independent:
        message = (
            f"the kernels overfit: they have {coefficients} coefficients for {independent:.0f} arrays' worth "
            "of pixels, so the point estimate has too small a sigma and too little spread. Use fewer kernels "
            "or a larger area"
        )
        warnings.warn(message, NowcastWarning, stacklevel=3)
    state = xr.Dataset(
        {
            "means": (("scan", "array"), tracked.means),
            "fitted": ("thinned_array", tracked.fitted.astype(np.int8)),
            "kernel_centres_km": (("kernel", "axis"), centres),
            "first_scan": run.start,
            "end_scan": run.stop,
            "span": tracked.span,
            "order": order,
        }
    )
    return with_layout(state, arrays, tracked.stride, settings.kernel_km or kernel_width(points, centres))


def with_layout(state: xr.Dataset, arrays: Lattice, stride: tuple[int, ...], kernel_km: float) -> xr.Dataset:
    """The state with the sizes of its arrays and kernels."""
    pairs = {"spacing": arrays.spacing, "side": arrays.side, "stride": stride}
    sizes = {name: ("axis", list(pair)) for name, pair in pairs.items()}
    return state.assign(sizes).assign(kernel_km=max(kernel_km, 2 * arrays.spacing_km))


def _shortfalls(tracked: Tracked, settings: Paper, order: int) -> list[str]:
    messages, run, scans = [], tracked.run, len(tracked.means)
    if tracked.dropouts:
        messages.append(
            f"{tracked.dropouts} scan(s) with next to no echo between wet ones are treated as missing"
        )
    if settings.overlap == "thinned" and tracked.stride != tracked.arrays.disjoint_stride:
        messages.append(
            f"fewer than {FEWEST_ARRAYS} arrays are wet and do not overlap, so overlapping ones are fitted "
            "and the parameters' intervals are too narrow"
        )
    if settings.difference == "centred" and tracked.span == 1:
        messages.append(
            "the centred difference needs four usable scans in a row, so the one-step difference is used"
        )
    if order < settings.order or run.stop < scans:
        messages.append(
            f"the paper's model fits order {order} to {run.stop - run.start} of the {scans} scans, "
            f"ending {scans - run.stop} before the latest: too few arrays stay seen and wet for longer"
        )
    return messages
