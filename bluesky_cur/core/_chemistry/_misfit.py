"""Whether references describe a sample. A map's bound cannot say: it is about the sampling alone."""

from collections.abc import Mapping
from math import nan

import numpy as np
from scipy.ndimage import uniform_filter

from .._arrays import Floats, Ints
from .._record import Record
from .._reference_shift import fit_shift
from ..targets import Fractions, names_of

#: An R-factor that noise does not explain is poor from the first of these if the references are all but
#: exact elsewhere in the sample, and from the second in any case.
_POOR = (0.002, 0.01)
#: Standards that were measured elsewhere fit some pixels up to this many times worse than the best tenth.
_UNEVEN = 50
#: A pixel's error is only a guide, so this many times its square is put down to it.
_ALLOWED = 2.0
_FEWEST_PIXELS = 4
#: A shift is named if it leaves no more than this share of the misfit, and takes away at least this much.
_LEFT_BY_SHIFT, _LEAST_GAIN = 0.6, 5e-4
_MOST_SPECTRA = 2000


class Misfit:
    """`shares` is (reference, pixel), and `amount` each pixel's edge step."""

    def __init__(
        self, record: Record, signal: int, measure: Fractions, shares: Floats, amount: Floats
    ) -> None:
        self._record, self._signal, self._measure, self._amount = record, signal, measure, amount
        self._pixels = pixels = np.flatnonzero(np.isfinite(shares).all(axis=0))
        #: Each pixel's R-factor, and the part of it that the error of its spectrum may be.
        self.factors, self._noise = np.full((2, amount.size), nan)
        errors = record.outcome.signals[signal].uncertainty
        for part, linear in record.cubes[signal].linear(measure.over_fit(), pixels) if pixels.size else ():
            at, spectra = pixels[part], linear / amount[pixels[part]]
            left, norms = spectra - measure.standards @ shares[:, at], np.sum(spectra**2, axis=0)
            # A spectrum that was measured has no error but its noise, which is rough.
            rough = np.sum(np.diff(left, axis=0) ** 2, axis=0) / 2
            noise = np.where(errors[at] > 0, len(left) * (errors[at] / amount[at]) ** 2, rough)
            self.factors[at], self._noise[at] = np.sum(left**2, axis=0) / norms, _ALLOWED * noise / norms

    def warnings(self) -> list[str]:
        pixels, spec = self._pixels, self._measure.spec
        if not pixels.size:
            return []
        beyond = self._local(self.factors - self._noise)
        limit = np.clip(_UNEVEN * np.quantile(self._local(self.factors), 0.1), *_POOR)
        poor = pixels[beyond > limit]
        is_poor, remedy = poor.size >= min(_FEWEST_PIXELS, pixels.size), self._shift()
        if not (is_poor or remedy):
            return []
        where = f"the median R-factor is {np.median(self.factors[pixels]):.2g}"
        if is_poor and poor.size < pixels.size:
            where += (
                f", and {poor.size} of {pixels.size} pixels fit poorly, with up "
                f"to {self.factors[poor].max():.2g}"
            )
        return [
            f"The references of the map {spec['name']!r} ({', '.join(names_of(spec))}) do not describe the "
            f"sample: {where}. The fractions may be far off, whatever their bound, which is only about the "
            f"sampling. {remedy or self._missing(poor)}"
        ]

    def _local(self, values: Floats) -> Floats:
        """The mean over each mapped pixel and its neighbours, in which a faint one counts little."""
        weights = np.zeros(values.size)
        weights[self._pixels] = (self._amount[self._pixels] / self._amount[self._pixels].max()) ** 2
        sums, totals = (
            uniform_filter(each.reshape(self._record.settings.shape), 3).ravel()[self._pixels]
            for each in (np.nan_to_num(values) * weights, weights)
        )
        return sums / totals

    def _spectra(self, pixels: Ints) -> Floats:
        """The cube at an even sample of these pixels, (energy, pixel)."""
        identity, some = np.eye(self._measure.energies.size), pixels[:: 1 + pixels.size // _MOST_SPECTRA]
        spectra = np.hstack([each for _, each in self._record.cubes[self._signal].linear(identity, some)])
        return spectra[:, np.isfinite(spectra).all(axis=0)]

    def _shift(self) -> str:
        """Say which shift of the references would fit far better, if any."""
        spec, energies, order = self._measure.spec, self._measure.energies, self._record.settings.ascending
        spectra = self._spectra(self._pixels)
        references = [(energies[order], each) for each in np.array(spec["references"])[order].T]
        # Between the energies that were read, the spline's error would pass for a shift.
        read = np.unique([block.energy for block in self._record.ledger.blocks()])
        try:
            limit = max(np.ptp(spec["fit"]) / 2, np.ptp(energies) / 10)
            shift = fit_shift(energies[read], spectra[read], references, limit=float(limit))
        except ValueError:
            return ""
        moved = {
            **spec,
            "references": np.transpose([np.interp(energies - shift, *each) for each in references]),
        }
        before, after = (_typical(each, energies, spectra) for each in (spec, moved))
        if not after <= min(_LEFT_BY_SHIFT * before, before - _LEAST_GAIN):
            return ""
        return (
            f"Moving the references by {shift:+.3g} in energy would bring the median to {after:.2g}. If "
            "their energy scale may differ from the scan's, read them with shift='fit'. If not, a "
            "species is missing."
        )

    def _missing(self, poor: Ints) -> str:
        measure, worst = self._measure, poor[self._local(self.factors)[np.isin(self._pixels, poor)].argmax()]
        spectra = self._spectra(poor)
        if not spectra.size:
            return "A species may be missing."
        left = np.subtract(*measure.fitted(spectra.mean(axis=1, keepdims=True))[:2])[:, 0]
        at, (y, x) = np.abs(left).argmax(), divmod(int(worst), self._record.settings.shape[1])
        return (
            f"No shift explains that, so a species may be missing: one that absorbs "
            f"{'more' if left[at] > 0 else 'less'} than the fit at "
            f"{measure.energies[measure.fitted_at[at]]:.6g}. "
            f"It shows most in row {y}, column {x} of the map's misfit."
        )


def _typical(spec: Mapping, energies: Floats, spectra: Floats) -> float:
    normalised, fit, _ = Fractions(spec, energies, energies).fitted(spectra)
    return float(np.median(np.sum((normalised - fit) ** 2, axis=0) / np.sum(normalised**2, axis=0)))
