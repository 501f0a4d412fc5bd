"""What more visits, more probes and more images would each take off a bound. Errors are squared."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints
from ..certificate import Certificate

#: The most images that one plan looks ahead to.
LONGEST_RUN = 12


def visit_gains(certificate: Certificate, count: int) -> tuple[Ints, Floats]:
    """Energies to visit, one after another where the spline is least sure, and the share of the closable
    gaps that is gone after each."""
    fit, goal = certificate.fit, certificate.goal
    factor = np.hstack([fit.spline.smooth, fit.spline.white * np.sqrt(1 - fit.unexplained_white)])
    through = goal.through(factor)
    total, chosen, gains = float(np.sum(through**2)), [], []
    if not total:
        return np.empty(0, np.intp), np.empty(0)
    # The gain of a visit is |through @ factor[e]|**2 / |factor[e]|**2. Each visit projects its row out.
    cross = through @ factor.T if len(through) <= factor.shape[1] else np.linalg.qr(through, "r") @ factor.T
    free = ~np.isin(np.arange(len(factor)), fit.panel.energies)
    for _ in range(min(count, free.sum())):
        variances = np.einsum("ec,ec->e", factor, factor)
        gain = (
            np.einsum("qe,qe->e", cross, cross)
            / np.maximum(variances, 1e-9 * variances.max() + 1e-300)
            * free
        )
        if gain[best := int(gain.argmax())] <= 1e-6 * total:
            break
        shares = factor @ factor[best] / variances[best]
        factor, cross = factor - np.outer(shares, factor[best]), cross - np.outer(cross[:, best], shares)
        free[best] = False
        chosen.append(best)
        gains.append(gain[best])
    return np.array(chosen, np.intp), np.minimum(np.cumsum(gains) / total, 1)


@dataclass(frozen=True, eq=False)
class Residual:
    """A Gaussian model of a goal's error over the visited energies, on which new images are conditioned."""

    covariance: Floats
    form: Floats
    #: The variance of a new image at the full dwell, as far as the denoiser would leave it.
    noise: Floats

    @property
    def error(self) -> float:
        return float(np.sum(self.form * self.covariance))

    def image_runs(self, dwells: Floats, count: int, worth: Floats | float = 1.0) -> tuple[Ints, Floats]:
        """For each dwell, the best images one after another, and the error that is gone after each.

        Both are (dwell, image). An image is a row of the covariance. The first is chosen by its gain times
        its `worth`.
        """
        covariances, each = np.tile(self.covariance, (dwells.size, 1, 1)), np.arange(dwells.size)
        formed = self.form @ covariances
        chosen, gains = np.zeros((dwells.size, count), np.intp), np.zeros((dwells.size, count))
        for index in range(count):
            variances = np.einsum("dvv->dv", covariances) + self.noise / dwells[:, None]
            variances = np.maximum(variances, 1e-9 * np.diag(self.covariance).max() + 1e-300)
            gain = np.einsum("duv,duv->dv", covariances, formed) / variances
            chosen[:, index] = best = (gain if index else gain * worth).argmax(axis=1)
            gains[:, index] = gain[each, best].clip(0)
            column = covariances[each, best] / variances[each, best, None]
            formed -= formed[each, :, best][:, :, None] * column[:, None]
            covariances -= covariances[each, best][:, :, None] * column[:, None]
        return chosen, np.cumsum(gains, axis=1)


def residual_of(certificate: Certificate, *, noise_only: bool = False) -> Residual:
    """The noise that is left in the images, and what the probes show beyond that and their own noise."""
    fit, goal, form = certificate.fit, certificate.goal, certificate.form
    known = fit.carried_noise * (goal.weights @ fit.sizes) / (fit.weights @ fit.sizes)
    noise, coefficients = (
        certificate.reading_noise[fit.panel.energies],
        fit.regression.coefficients[:, : fit.imaged.size],
    )
    unfiltered = (coefficients * noise[fit.imaged] / fit.images.dwells) @ coefficients.T
    noise = noise * np.sqrt(min(np.sum(form * known) / (np.sum(form * unfiltered) or 1.0), 1))
    if noise_only:
        return Residual(known, form, noise)
    weights, count = goal.weights[fit.panel.columns] * fit.stands_for, fit.panel.columns.size
    of_probes = fit.variances @ weights
    seen = fit.held_out * weights @ fit.held_out.T - np.diag(of_probes)
    scales = of_probes + np.diag(seen).clip(0) / 4 + 1e-300
    free = ~np.isin(np.arange(scales.size), fit.imaged)
    # Keep what stands out of the bulk that noise alone would give (Marchenko and Pastur).
    units = np.outer(np.sqrt(scales), np.sqrt(scales))
    sizes, axes = np.linalg.eigh((seen - known) * np.outer(free, free) / units)
    sizes *= sizes > 2 * np.sqrt(free.sum() / count) * (
        1 + np.mean(np.diag(known)[free] / scales[free]) if free.any() else 1
    )
    return Residual(known + (axes * sizes) @ axes.T * units + np.diag(free * scales * 2 / count), form, noise)
