"""How far a scan has come, and how long the rest will take."""

from math import isfinite, nan
from statistics import median

from ..core._report import Report
from ..core._settings import Settings
from ..core.readings import Ledger, Request, image, price


class Pace:
    """Times work: the seconds that the scan's costs model, whether given or assumed.

    Images and spectra are timed apart, since one may be flown and the other stepped.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._report: Report | None = None
        #: Seconds for each unit of work in each finished step, for images (True) and for spectra (False).
        self._paces: dict[bool, list[float]] = {True: [], False: []}
        self._is_image = True
        #: The present step's dose, as planned and as made so far, and the work in a unit of it.
        self._size = self._made = 0.0
        self._rate = 1.0
        self._began = self._now = 0.0
        self._image_work = price(Ledger(settings), image(0))[1]

    def begin(self, request: Request, time: float) -> None:
        self._size, seconds = price(Ledger(self._settings), request)
        self._rate = seconds / self._size if self._size and seconds else 1.0
        self._is_image, self._made = request.kind == "image", 0.0
        if self._is_image:  # The next images are taken to be like these.
            self._image_work = seconds / request.energies.size
        self._began = self._now = time

    def expose(self, energy: int, count: int, dwell: float, time: float) -> None:
        """`dwell` is in seconds, and counts only if the scan chooses it."""
        share = dwell / self._settings.dwell.full if self._settings.dwell else 1.0
        self._made += self._settings.dose(energy, count) * share
        self._now = time

    def end(self, report: Report, time: float) -> None:
        if self._made:
            self._paces[self._is_image].append((time - self._began) / (self._made * self._rate))
        self._report = report
        self._size = self._made = 0.0

    @property
    def has_forecast(self) -> bool:
        """Without one, `final_fraction` and `seconds_left` reach only to the end of the present step."""
        return self._report is not None and isfinite(self._report.forecast_seconds)

    @property
    def fraction(self) -> float:
        return (self._report.fraction if self._report else 0.0) + self._made / self._settings.full_scan

    @property
    def final_fraction(self) -> float:
        step_end = self.fraction + max(self._size - self._made, 0) / self._settings.full_scan
        return (
            max(self._report.forecast_fraction, step_end) if self._report and self.has_forecast else step_end
        )

    @property
    def seconds_left(self) -> float:
        """NaN before the first exposure, unless there are costs."""
        return sum(work * self._pace(is_image) for is_image, work in self._left().items() if work)

    def _left(self) -> dict[bool, float]:
        left = {True: 0.0, False: 0.0}
        if (report := self._report) and self.has_forecast:
            left[True] = min(report.forecast_seconds, report.forecast_images * self._image_work)
            left[False] = report.forecast_seconds - left[True]
        step, made = self._size * self._rate, self._made * self._rate
        left[self._is_image] = max(left[self._is_image], step, made) - made
        return left

    def _pace(self, is_image: bool) -> float:
        paces = {kind: list(finished) for kind, finished in self._paces.items()}
        if self._made:
            paces[self._is_image].append((self._now - self._began) / (self._made * self._rate))
        # The median forgets a step that a pause or a beam dump drew out.
        return median(paces[is_image] or paces[not is_image] or [1.0 if self._settings.costs else nan])
