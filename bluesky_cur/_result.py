"""The outcome of a scan."""

import operator
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._arguments import ERROR_AGAINST, with_references
from ._measured_costs import measured_costs
from .core import _checks, _motion
from .core._arrays import Bools, Floats
from .core._chemistry import ChemicalMap, RegionSpectrum, chemical_map, map_warnings, region_spectrum
from .core._outcome import Figures
from .core._record import Record
from .core._report import Report
from .core.change import Damage

if TYPE_CHECKING:
    import xarray

#: Names with which columns of every history begin.
_TAKEN = ("paper", "gaussian", "bootstrap")


@dataclass(frozen=True, eq=False)
class Circumstances:
    """What a result knows beyond its record."""

    y: Floats
    x: Floats
    stop_reason: str | None
    warnings: Sequence[str] = ()
    uid: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    #: The time that passed, if it was measured.
    seconds: float | None = None
    #: The plan's `offsets`.
    offsets: Floats | None = None
    #: The user's entries of the start document.
    metadata: Mapping[str, Any] = field(default_factory=dict)
    #: How each signal followed from raw readings, which a scan that carries this one on must share.
    derivations: Sequence[Mapping[str, Any]] | None = None
    #: The release that made the run, and the seconds for which it was told to count at each flown pixel.
    version: str | None = None
    flown_dwell: float | None = None
    error_against: str = ERROR_AGAINST
    #: That of the run's documents.
    format: int = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class _Recounted(Record):
    """Format 1 read a crossing once, and its `dose` counts it twice. The ledger has what was really given."""

    surplus: Floats

    @classmethod
    def of(cls, record: Record) -> "_Recounted":
        ledger = record.ledger.copy()
        ledger.tally.dose[:] = 0
        for block in ledger.blocks():
            closed = block.step < len(ledger.steps)
            ledger.spend(block.energy, block.pixels[block.read | closed], block.dwell)
        surplus = record.dose() - Record(ledger, None).dose()
        return cls(ledger, record.stored, record.reports, record.details, surplus=surplus)

    def dose(self) -> Floats:
        return super().dose() + self.surplus


class CURResult:
    """A reconstructed cube, what was measured of it, and how wrong it may be.

    Results come from `adaptive_cur_scan`, `CURCallback.result`, `simulate` and `load_result`; the
    constructor is internal. A result holds the readings and the model's factors. `cube` and `measured` are
    built on first use, and `image`, `spectrum` and `map` do without them. With several signals, the
    attributes are the first one's, and `signals` has a result for each.

    Attributes
    ----------
    energies, y, x : numpy.ndarray
        The axes, in the order given.
    shape : tuple of int
        (energy, y, x).
    units : dict
        Units of "energy", "y", "x" and "value"; empty where unknown.
    threshold, confidence, metric
        The scan's settings. `settings` has them all.
    fraction : float
        Every exposure inside the mask, counted by its dwell, over a full scan's: the mean dose.
    gray : float
        What a full scan gives one pixel, so ``dose * gray`` is in gray. NaN without `dose_rate`.
    retakes : int
        The exposures among those that were made after an interruption or a bad reading.
    sweeps : int
        Finished passes of the monochromator.
    seconds : float
        The time that the scan took. `simulate` models it from `costs`, and gives NaN without.
    estimate, lower, upper : float
        The blind estimate of the whole cube's relative error, and one-sided bounds at `confidence`.
        The bounds are NaN before there are probes, and when they are withheld.
    error_against : str
        What every error and interval is measured from: "noiseless sample", which is what a reading gives on
        average. A run that an earlier release made at a fixed dwell says "full scan".
    noise_floor : float
        The error that a full scan's noise alone would cause; zero if readings repeat, as an array's do.
    registered : bool
        Whether the sample moved by enough to matter. The cube is put back in place however little it moved.
    stop_reason : str or None
        Why the scan ended; None while it runs. Only "threshold" means that a goal was certified. The others
        are "converged", "complete", "noise_floor", "budget", "max_time", "inconsistent", "no_signal",
        "interrupted" and "failed".
    history : list of dict
        The figures after each step. ``pandas.DataFrame(result.history)`` makes a table of them. The
        columns are those of the error streams, with a target's as ``<target>_upper`` and so on.
    metadata : dict
        What was given as `md`, or through the RunEngine.
    uid : str or None
        The run's uid; None for `simulate`.
    """

    def __init__(self, record: Record, circumstances: Circumstances, signal: int = 0) -> None:
        settings, figures = record.settings, record.outcome.signals[signal].figures
        self._record, self._circumstances, self._signal = record, circumstances, signal
        self._cube = record.cubes[signal]
        self.energies = settings.energies.copy()
        self.y = circumstances.y
        self.x = circumstances.x
        self.shape = (settings.energies.size, *settings.shape)
        self.units = {"energy": "", "y": "", "x": "", "value": "", **circumstances.units}
        self.threshold = settings.threshold_of(signal)
        self.confidence = settings.confidence
        self.metric = settings.metric
        self.fraction = record.ledger.fraction
        if circumstances.format == 1:
            self._record = _Recounted.of(record)
        if circumstances.format < 4 and not settings.dwell:
            doses = (settings.dose(block.energy, block.exposures) for block in record.ledger.blocks())
            self.fraction = float(sum(doses) / settings.full_scan)
        self.gray = settings.gray
        self.retakes = record.ledger.retakes
        self.sweeps = record.ledger.sweeps
        self.seconds = record.seconds if circumstances.seconds is None else circumstances.seconds
        peaks = record.ledger.peak_doses()
        self.history = [
            asdict(report) | {"peak_dose": peaks[report.step]} | _columns(record, report.step)
            for report in record.reports
        ]
        self.estimate = figures.estimate
        self.lower = figures.lower
        self.upper = figures.upper
        self.error_against = circumstances.error_against
        self.noise_floor = figures.noise_floor
        self.registered = record.outcome.alignment.registered
        self.stop_reason = circumstances.stop_reason
        self.metadata = dict(circumstances.metadata)
        self.uid = circumstances.uid

    def __repr__(self) -> str:
        bound = f"at most {self.upper:.2%} at {100 * self.confidence:g}% confidence"
        dose = f"dose {self.fraction:.1%} (peak {self.peak_dose:.1%})"
        error = f"{self.metric} error {self.estimate:.2%}"
        return (
            f"<CURResult {' x '.join(map(str, self.shape))}: {self.stop_reason or 'running'}, {dose}, "
            f"{error} ({'no bound' if np.isnan(self.upper) else bound})>"
        )

    @cached_property
    def warnings(self) -> list[str]:
        """What you should know before you trust the cube, or the maps that the scan worked toward."""
        return [*self._circumstances.warnings, *map_warnings(self._record)]

    @property
    def damage(self) -> Damage:
        """What the scan found of radiation damage: whether there was any, and its critical dose."""
        return self._record.outcome.damage

    @cached_property
    def cube(self) -> Floats:
        """The reconstruction, (energy, y, x).

        It is the fit everywhere; the readings stay in the run. It is NaN where masked, excluded or saturated,
        and where the sample left the field.
        """
        cube = np.empty(self.shape)
        for energy in range(self.shape[0]):
            cube[energy] = self.image(energy)
        return cube

    @cached_property
    def measured(self) -> Bools:
        """Which entries were read, each at its nearest pixel of the sample, (energy, y, x)."""
        return np.stack([self.measured_image(energy) for energy in range(self.shape[0])])

    @cached_property
    def saturated(self) -> Bools:
        """Which entries were read and had no finite optical density, (energy, y, x)."""
        return np.stack([self._saturated_image(energy) for energy in range(self.shape[0])])

    @property
    def excluded(self) -> Bools:
        """The pixels that were dropped because their readings stayed bad, (y, x)."""
        return self._record.ledger.excluded.reshape(self.shape[1:]).copy()

    @cached_property
    def uncertainty(self) -> Floats:
        """Where the model is least sure: each spectrum's expected root-mean-square error, (y, x).

        It is in the cube's units. It is a guide, not a bound.
        """
        return self._cube.outcome.uncertainty.reshape(self.shape[1:]).copy()

    @property
    def error_by_energy(self) -> Floats:
        """The expected relative error of each image. Faint images are worse than the cube as a whole."""
        return self._cube.outcome.error_by_energy.copy()

    @property
    def imaged(self) -> Floats:
        """The energies at which an image was taken, in the order taken."""
        return self.energies[self._record.imaged]

    @property
    def dose(self) -> Floats:
        """Each pixel's dose over what a full scan gives it, (y, x). Every exposure is in it."""
        return self._record.dose()

    @property
    def stray_dose(self) -> Floats:
        """What the beam added to `dose` between readings, from the times measured.

        It is NaN at a fixed dwell, unless the plan was given `max_dose`.
        """
        return self._record.ledger.stray_doses()

    @cached_property
    def peak_dose(self) -> float:
        """The largest sum of `dose` and `stray_dose`, which `max_dose` limits."""
        return float(self._received.max())

    @property
    def _received(self) -> Floats:
        published = self._circumstances.format >= 4  # Earlier runs published the readings' dose alone.
        return np.asarray(self.dose + published * np.nan_to_num(self.stray_dose))

    @property
    def settings(self) -> dict[str, Any]:
        """The scan's settings, as the start document holds them."""
        return self._record.settings.to_json()

    @property
    def costs(self) -> dict[str, Any] | None:
        """The seconds that the devices took, ready to pass as `costs`. For `simulate`, those given, or None.

        Each is a median, so pauses do not count. "line_turnaround" is all that a line takes beyond its
        exposures, with any stepping along it. A move that the scan never made is as given, or as assumed.
        "dwell" is the one that the plan set, or else the time that a stepped reading took. If a flyer keeps
        its own and no point is read twice, it is zero, and the moves have it.
        """
        ledger, known = self._record.ledger, self._circumstances
        costs = (known.uid and measured_costs(ledger, known.flown_dwell)) or ledger.settings.costs
        if costs is None:
            return None
        seconds = costs.to_json()
        if costs.dwells:
            seconds["dwell"] = list(seconds.pop("dwells"))
        return seconds

    @cached_property
    def signals(self) -> dict[str, "CURResult"]:
        """A result for each signal, by name."""
        names = self._record.settings.signals
        return {name: CURResult(self._record, self._circumstances, index) for index, name in enumerate(names)}

    @property
    def regions(self) -> dict[int, Figures]:
        """`estimate`, `lower`, `upper` and `noise_floor` for each label of `mask`."""
        return dict(self._record.outcome.signals[self._signal].regions)

    @property
    def visits(self) -> list[dict[str, Any]]:
        """A dict for each visit to an energy: the drift found and the steering, in pixels, and the gain.

        The keys are `step`, `kind` ("image", "sweep", "repeat" or "glance"), `energy`, `drift_y` and
        `drift_x` (from where the stage was sent to the place that was seen; NaN if not sought),
        `steered_y`, `steered_x`, `gain` and `second_looks`.
        """
        return _motion.visits(self._record, self._signal)

    @property
    def runout(self) -> Floats:
        """The `offsets` that would keep the beam on the sample: (n_energies, 2), in the motors' units.

        It is a parabola in energy, and includes this scan's own `offsets`. Unless `registered`, it is only
        those.
        """
        found = _motion.runout(self._record) * [self.y[1] - self.y[0], self.x[1] - self.x[0]]
        return found if self._circumstances.offsets is None else found + self._circumstances.offsets

    def image(self, index: int) -> Floats:
        """Return ``cube[index]`` without building the cube."""
        return self._cube.image(self._index(index, 0)).reshape(self.shape[1:])

    def measured_image(self, index: int) -> Bools:
        """Return ``measured[index]`` without building it."""
        return self._record.measured(self._index(index, 0)).reshape(self.shape[1:])

    def _saturated_image(self, index: int) -> Bools:
        return np.isinf(self._record.readings(index, self._signal)).reshape(self.shape[1:])

    def spectrum(self, y_index: int, x_index: int) -> Floats:
        """Return ``cube[:, y_index, x_index]`` without building the cube."""
        pixel = self._index(y_index, 1) * self.shape[2] + self._index(x_index, 2)
        return self._cube.spectra(np.array([pixel]))[:, 0]

    def map(self, target: Any = None) -> ChemicalMap:
        """Return a chemical map with its intervals, whether or not the scan worked toward it.

        `target` is as in `targets`, or the name of one of the scan's own; by default its first. The map's
        `warnings` are also issued as Python's, unless the result's own have them.

        Raises
        ------
        ValueError
            If the map would make no sense for this edge, with what to give instead.

        Notes
        -----
        A target is a dict, or just its "kind", or a function. A window is [lowest, highest], in the energies'
        unit. The kinds, with their own keys:

        - "edge": the top of the window "edge", less the integral over it of the spectrum, which is scaled to
          0 in "pre" and to 1 in "post".
        - "share": the mean over the window "part", as a share of that plus the mean over "rest", each above
          "pre".
        - "fractions": the shares of 2 to 8 "references" (files or an array; by default the scan's), not
          negative and summing to one, fitted over "fit". Each reference is scaled to 0 in "pre" and to 1 in
          "post". A spectrum's sloping background and its edge step are fitted with the references, over all
          three windows. With "baseline": "level" or "line", they come from "pre" and "post" alone. "names"
          are by default the files'. A misfit is poor from 0.01, or from 0.002 if the references are all but
          exact elsewhere in the sample.
        - "valence": an edge position or, with "by": "share", a share, on the straight line through
          "references" of these "valences". "scatter" is the standard deviation of a compound's valence about
          the line. A sample that lies more than 1 outside the standards' valences is refused.
        - "function": a "function" of (spectrum) or (energies, spectrum) that returns one number. It is called
          for every pixel at each step. A stored run keeps only its name, so give it again here, and it cannot
          go through a queue. Its `amount` is the spectrum's standard deviation.

        A kind with references fits their shift in energy to the scan's readings, within 15 eV, and counts the
        shift's error as the map's. It also takes these keys:

        - "shift": a number fixes it, in eV, to be added to the references' energies. So does a `shift` with
          which they were read from files. Giving both is refused.
        - "energy_error": a standard deviation that is added to the shift's, in the energies' unit.

        Any kind takes these keys:

        - "tolerance": the root-mean-square error allowed, in the map's units. It covers all of the error.
        - "name": letters, digits and _. By default the kind; a second "edge" is "edge_2".
        - "signal": which of several to map; by default the first.
        - "min_amount": the map is NaN where the element's amount is under this share (0.2) of its 99th
          percentile.

        Default windows come from the references, or else from the mean spectrum of all regions. "edge" spans
        10% to 90% of the main rise, and is refused where peaks dominate, as at an L or a carbon edge. "pre"
        ends below the first peak, "post" starts above the last, and "fit" lies between them. "rest" and
        "part" surround two peaks of one white line, "part" the upper, and are refused with no such pair.
        """
        found = self._map(target)
        if found._refused:
            raise ValueError(*found.warnings)
        for text in found.warnings:
            if text not in self.warnings:
                warnings.warn(text, stacklevel=2)
        return found

    def _map(self, target: Any) -> ChemicalMap:
        """The same, for a caller that shows the map's warnings itself. A refused map is all NaN."""
        return chemical_map(self._record, with_references(target, self.energies), self._signal)

    def region_spectrum(self, where: ArrayLike) -> RegionSpectrum:
        """Return the mean spectrum of the pixels where a boolean (y, x) array is true, with a band."""
        return region_spectrum(
            self._record, _checks.pixel_choice("where", where, self.shape[1:]), self._signal
        )

    def to_xarray(self, *, targets: Any = None) -> "xarray.Dataset":
        """Return what `export` writes, as a dataset over (energy, y, x) with coordinates and units.

        Paths are joined with _, as in `maps_edge_value`, and references are numbered from 1. The summary is
        in `attrs`, and so are the tables, as JSON.
        """
        from ._files import to_xarray

        return to_xarray(self, targets)

    def export(
        self,
        path: str | PathLike[str],
        *,
        format: str | None = None,
        targets: Any = None,
        overwrite: bool = False,
    ) -> Path:
        """Write the cube, its maps, its error and the evidence for it to a file, and return the path.

        The suffix chooses the format: ``.hdf5`` for Data Exchange (MANTiS), ``.nxs`` for NeXus,
        ``.tif`` or ``.tiff`` for a TIFF stack. `targets` are mapped as well as the scan's own. An existing
        file is replaced only with `overwrite`.

        Notes
        -----
        It writes image by image, and the file appears only once it is complete. Each `format` holds the cube,
        a mask that is 1 where there was a reading, a summary and details:

        - "exchange" (.hdf5, .hdf, .h5): ``exchange/data`` as (x, y, energy), ``exchange/measured``,
          ``bluesky_cur/`` and ``details/``. MANTiS does not know the suffix .h5.
        - "nexus" (NXstxm): ``entry/data/data`` as (energy, y, x), ``entry/data/measured``,
          ``entry/reconstruction/`` and ``entry/details/``. The readings are listed under
          ``entry/instrument``. MANTiS 3.3 shows positions only for this format.
        - "tiff": a (y, x) page of 32-bit floats for each energy in NAME.txt, then NAME_measured.tif,
          NAME.json and ``details/`` in NAME_details.h5. NAME_map_TARGET.tif has pages of value, lower and
          upper. An Orientation tag turns the pages for MANTiS; other viewers that obey it swap y and x.

        Data Exchange and TIFF turn keV into eV. The summary holds `format` (1), `uid`, `sample`, `signal`,
        `stop_reason`, `metric`, `error_against`, `estimate`, `lower`, `upper`, `confidence`, `threshold`,
        `noise_floor`, `fraction`, `peak_dose`, `seconds`, `sweeps`, `retakes`, `registered` (0 or 1),
        `warnings`, `value_units`, and the program's name and version. An absent figure is NaN, or null in
        JSON.

        In the details, arrays run over (energy, y, x) and state their `dimensions` and `units`. A table is a
        group with an array for each column, and an empty group is left out.

        - ``maps/TARGET/``: the attributes of `map`, with `target`, `names` and `warnings` as JSON. A stored
          run's function target is left out, with a warning, unless it is given again in `targets`.
        - `energy`, `y`, `x`, `saturated`, `excluded`, `dose`, `uncertainty`, `error_by_energy`, `imaged`, and
          `labels`, which is each pixel's region.
        - The tables ``regions/``, ``history/``, ``visits/`` and ``test_images/``; `settings` and `metadata`
          as JSON.
        - ``signals/NAME/``: each further signal's cube, figures and details. For a stack of its own, export
          ``result.signals[NAME]``.
        - ``probes/``: a row for each pixel or line of the panel, with its `y_index`, `x_index` and `region`,
          and the number of `others` that it stands for. Its squared residuals, summed over its spectrum, are
          `held_out` (from a fit that left it out) and `fitted`; noise adds `held_out_noise` and
          `fitted_noise` to those on average. Runs of formats 1 to 3 have no such table.

        Beside that table are three more terms, and the cube's `squared_norm`. `images` is the part of the
        images' noise that the probes do not show, `gaps` what the spline is expected to miss between the
        visited energies, and `change` the doubt about damage and an unsteady beam. The estimate's square is
        ``sum(others * (held_out - held_out_noise) + fitted - fitted_noise) + images + gaps + change``, over
        `squared_norm`.
        """
        from ._files import export

        return export(self, path, format=format, targets=targets, overwrite=overwrite)

    def export_spectrum(
        self,
        path: str | PathLike[str],
        where: ArrayLike,
        *,
        element: str | None = None,
        edge: str | None = None,
        d_spacing: float | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write `region_spectrum` with its band for Athena, Larch or a spreadsheet, and return the path.

        The suffix chooses the format: ``.xdi`` or ``.csv``. XDI needs `element` and `edge`, such as "Fe" and
        "K". Its validator also asks for the monochromator's `d_spacing` in angstroms, which is left out if it
        is not known. All three are by default the metadata of those names.

        The columns are `energy`, `mu`, `mu_lower` and `mu_upper`, not normalised. XDI calls the second
        `mutrans` if the plan recorded an optical density, and otherwise `mufluor`. A scan with no bound has
        no band. XDI needs energies in eV or keV, and is written as UTF-8.
        """
        from ._files._spectrum_export import export_spectrum

        return export_spectrum(self, path, where, element, edge, d_spacing, overwrite)

    def _index(self, index: int, axis: int) -> int:
        size = self.shape[axis]
        if not -size <= operator.index(index) < size:
            raise IndexError(f"Index {index} is outside the {size} points of {('energy', 'y', 'x')[axis]}.")
        return int(index) % size


def _columns(record: Record, step: int) -> dict[str, float]:
    """A step's figures for targets, further signals and regions, each under its name."""
    rows = [row for row in record.details if row["step"] == step]
    keys = "estimate", "lower", "upper", "tolerance"
    return {name: row[key] for row in rows for key in keys for name in column_names(row["target"], key)}


def column_names(target: str, key: str) -> list[str]:
    """Where a history has a target's figure. The last is always there.

    A target called "paper" would overwrite `paper_estimate`, so it has ``target_paper_estimate`` and so on.
    """
    if target not in _TAKEN:
        return [f"{target}_{key}"]
    return [name for name in (f"{target}_{key}", f"target_{target}_{key}") if not hasattr(Report, name)]
