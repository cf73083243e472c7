"""The likelihood of `likelihood.py` with γ integrated out, as one compiled PyTensor operation.

Left to PyTensor, the same algebra is a hundred small operations, which Numba takes minutes to
compile. The statistics come as one matrix with a row for each field, because nutpie's compile
time grows with the square of the number of data variables.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bayes_stcar.models.paper.data.statistics import Statistics
from bayes_stcar.models.paper.inference.estimators import sketch
from bayes_stcar.runtime.numba_cache import compiled_loop
from bayes_stcar.runtime.pytensor_ops import implement_in_numba

# The first columns of the packed statistics.
RHO_LOWER, SKETCH = 0, range(1, 5)
_ARRAYS, _LOG_DEGREE, _MODE_UNIT, _MODES, _ORDER, _SCALARS = range(5, 11)

_compiled = compiled_loop(error_model="numpy")


def pack(stats: Statistics, rows: int, sketched: list[np.ndarray] | None = None) -> np.ndarray:
    """One row a field: the scalars, a record for each mode, for each delay, and for each node.

    Rows beyond the fields hold no data and add nothing to the likelihood. The scalars include the
    `sketch` of the likelihood, for the sampler's coordinates.
    """
    fields, modes, order = stats.sizes
    scalars = (
        *(stats.rho_lower, *(sketched or sketch(stats))),
        *(stats.arrays, stats.log_degree, stats.mode_unit, np.full(fields, modes), np.full(fields, order)),
    )
    blocks = (
        [stats.mode_degree, stats.mode_weights, stats.mode_shift, stats.mode_used, stats.mode_eigenvalues],
        [stats.growth_degree, stats.growth_weights, stats.growth_shift],
        [stats.residues.reshape(*stats.counts.shape, -1), stats.counts, stats.eigenvalues],
    )
    packed = np.column_stack([*scalars, *(np.dstack(block).reshape(fields, -1) for block in blocks)])
    packed = np.pad(packed, ((0, rows - fields), (0, 0)))
    packed[fields:, [RHO_LOWER, _MODE_UNIT]] = -1, 1
    return packed


def pack_ground(stats: Statistics, rows: int, weights: np.ndarray) -> np.ndarray:
    """`pack` at β = 0, then what each of `ground.monomials` adds. The sketch is at `weights`."""
    sketched = sketch(stats.less(weights))
    blank = replace(stats, **{name: 0 * terms[0] for name, terms in stats.by_ground.items()})
    terms = [pack(term, rows, sketched) - pack(blank, rows, sketched) for term in stats.ground_terms]
    return np.stack([pack(stats, rows, sketched), *terms])


@_compiled
def _predictor(partial: np.ndarray, known: int, nudged: int) -> np.ndarray:
    """The coefficients of order `known`, with 1 added to the partial autocorrelation `nudged`."""
    row, before = np.zeros(len(partial)), np.zeros(len(partial))
    for lag in range(known):
        row, before = before, row
        row[lag] = partial[lag] + (lag == nudged)
        for j in range(lag):
            row[j] = before[j] - row[lag] * before[lag - 1 - j]
    return row


@_compiled
def _sweep(
    packed: np.ndarray,
    rho: np.ndarray,
    sigma: np.ndarray,
    partial: np.ndarray,
    seed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A row of terms for each field, and two gradients of their sum weighted by `seed`.

    One is in (ρ, σ, partial), and one in those packed statistics that hold the growth.

    The row holds the log-likelihood at δ = 0, δ's prior standard deviation at `gamma_scale` 1, then
    each mode's score, then each mode's information.
    """
    fields, order, modes = len(rho), int(packed[0, _ORDER]), int(packed[0, _MODES])
    delays, shifts = order + 1, 2 * order
    width, first_shift = 2 * delays + shifts, 2 * delays
    terms, gradient = np.zeros(seed.shape), np.zeros(2 * fields + len(partial))
    d_packed = np.zeros(packed.shape)
    for t in range(fields):
        row, weight, r = packed[t], seed[t], _predictor(partial, min(t, order), order)
        inflation = 1.0
        for lag in range(t, order):
            inflation /= 1 - partial[lag] ** 2
        variance = sigma[t] ** 2 * inflation

        # Q_t times the residual at δ = 0 is (DX, WX, V) times `mix`. A name in d_ is a derivative.
        mix, d_mix, d_rho = np.zeros(width), np.zeros(width), 0.0
        mix[0], mix[delays] = 1.0, -rho[t]
        for j in range(order):
            mix[1 + j], mix[delays + 1 + j] = -r[j], rho[t] * r[j]
            mix[first_shift + j] = -r[j] * (rho[t] - rho[max(t - 1 - j, 0)])
            mix[first_shift + order + j] = -r[j] * rho[t]

        at, d_log_variance = _SCALARS, 0.0
        for k in range(modes):
            score, d_score, d_information = 0.0, weight[2 + k], weight[2 + modes + k]
            for i in range(width):
                score += row[at + i] * mix[i] / variance
                d_mix[i] += row[at + i] * d_score / variance
                d_packed[t, at + i] = mix[i] * d_score / variance
            used, eigenvalue = row[at + width], row[at + width + 1]
            information = used * (1 - rho[t] * eigenvalue) / variance
            terms[t, 2 + k], terms[t, 2 + modes + k] = score, information
            d_rho -= d_information * used * eigenvalue / variance
            d_log_variance -= d_score * score + d_information * information
            at += width + 2

        total, d_total, log_determinant = 0.0, -weight[0] / (2 * variance), row[_LOG_DEGREE]
        for j in range(delays):
            for i in range(width):
                entry = row[at + i] * (2 if i >= first_shift else 1)
                total += mix[j] * entry * mix[i]
                d_mix[i] += d_total * entry * mix[j]
                d_mix[j] += d_total * entry * mix[i]
                d_packed[t, at + i] = d_total * mix[j] * mix[i] * (2 if i >= first_shift else 1)
            at += width
        while at < len(row):
            count, eigenvalue = row[at + shifts**2], row[at + shifts**2 + 1]
            pole, form = 1 - rho[t] * eigenvalue, 0.0
            for j in range(shifts):
                for i in range(shifts):
                    entry = row[at + j * shifts + i] / pole
                    product = mix[first_shift + j] * mix[first_shift + i]
                    form += entry * product
                    d_packed[t, at + j * shifts + i] = d_total * product / pole
                    d_mix[first_shift + i] += d_total * entry * mix[first_shift + j]
                    d_mix[first_shift + j] += d_total * entry * mix[first_shift + i]
            total += form
            log_determinant += count * np.log(pole)
            d_rho += (d_total * form - weight[0] * count / 2) * eigenvalue / pole
            at += shifts**2 + 2

        terms[t, 0] = (log_determinant - row[_ARRAYS] * np.log(2 * np.pi * variance) - total / variance) / 2
        terms[t, 1] = row[_MODE_UNIT] * np.sqrt(inflation)
        d_log_variance += weight[0] * (total / variance - row[_ARRAYS]) / 2
        gradient[t] += d_rho - d_mix[delays]
        gradient[fields + t] = 2 * d_log_variance / sigma[t]
        for lag in range(order):
            if lag >= t:
                d_log_inflation = d_log_variance + weight[1] * terms[t, 1] / 2
                gradient[2 * fields + lag] += d_log_inflation * 2 * partial[lag] / (1 - partial[lag] ** 2)
            earlier = max(t - 1 - lag, 0)
            by_change = d_mix[first_shift + lag]
            by_rho = d_mix[delays + 1 + lag] - by_change - d_mix[first_shift + order + lag]
            gradient[t] += r[lag] * by_rho
            gradient[earlier] += r[lag] * by_change
            d_r = rho[t] * by_rho + rho[earlier] * by_change - d_mix[1 + lag]
            # r is affine in each partial autocorrelation, so a unit difference is its derivative.
            for nudged in range(order):
                gradient[2 * fields + nudged] += d_r * (
                    _predictor(partial, min(t, order), nudged)[lag] - r[lag]
                )
    return terms, gradient, d_packed


@_compiled
def _marginal(
    packed: np.ndarray, rho: np.ndarray, sigma: np.ndarray, partial: np.ndarray, scale: float
) -> tuple[float, np.ndarray, float, np.ndarray]:
    """The log-likelihood with δ integrated out, and its gradients in (ρ, σ, partial), scale and packed."""
    modes = int(packed[0, _MODES])
    seed = np.zeros((len(rho), 2 + 2 * modes))
    terms = _sweep(packed, rho, sigma, partial, seed)[0]
    total, d_scale = 0.0, 0.0
    for t in range(len(rho)):
        prior_variance, d_log_sd = (scale * terms[t, 1]) ** 2, 0.0
        total += terms[t, 0]
        for k in range(modes):
            variance = 1 / (terms[t, 2 + modes + k] + 1 / prior_variance)
            mean = terms[t, 2 + k] * variance
            total += (mean * terms[t, 2 + k] + np.log(variance / prior_variance)) / 2
            seed[t, 2 + k], seed[t, 2 + modes + k] = mean, -(mean**2 + variance) / 2
            d_log_sd += (mean**2 + variance) / prior_variance - 1
        seed[t, 0], seed[t, 1] = 1.0, d_log_sd / terms[t, 1]
        d_scale += d_log_sd / scale
    _, gradient, d_packed = _sweep(packed, rho, sigma, partial, seed)
    return total, gradient, d_scale, d_packed


class Marginal(Op):
    """From (packed, ρ, σ, partial, `gamma_scale`) to the log-likelihood with δ integrated out.

    The other three outputs are its gradients. Partial autocorrelations beyond the statistics' own
    order are ignored.
    """

    __props__ = ("fields", "order")

    def __init__(self, fields: int, order: int) -> None:
        self.fields, self.order = fields, order

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        shapes = [(), (2 * self.fields + self.order,), (), tensors[0].type.shape]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        for storage, result in zip(output_storage, _outputs(*inputs), strict=True):
            storage[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[output == 0 for output in range(node.nout)] for _ in range(node.nin)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        fields, gradient = self.fields, cotangents[0] * outputs[1]
        parts = gradient[:fields], gradient[fields : 2 * fields], gradient[2 * fields :]
        return [cotangents[0] * outputs[3], *parts, cotangents[0] * outputs[2]]


def _outputs(packed: Any, rho: Any, sigma: Any, partial: Any, scale: Any) -> tuple[np.ndarray, ...]:
    total, gradient, d_scale, d_packed = _marginal(
        packed.copy(), rho.copy(), sigma.copy(), partial.copy(), scale.item()
    )
    return np.array(total), gradient, np.array(d_scale), d_packed


implement_in_numba(Marginal, _outputs)
