"""How far a scan has come, and how long the rest will take."""

from math import isfinite, nan
from statistics import median

from ..core._report import Report
from ..core._request import Request
from ..core._settings import Settings


class Pace:
    """Counts exposures. Images and spectra are timed apart, since one may be flown and the other stepped."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._report: Report | None = None
        #: Seconds per exposure in each finished step, for images (True) and for spectra (False).
        self._paces: dict[bool, list[float]] = {True: [], False: []}
        self._is_image = True
        self._size = self._made = 0
        self._began = self._now = 0.0

    def begin(self, request: Request, time: float) -> None:
        settings = self._settings
        self._is_image = request.kind == "image"
        pixels = settings.pixels if self._is_image else settings.pixels_of(request.units)
        known = self._report.n_images if self._report and request.kind == "sweep" else 0
        self._size, self._made = pixels.size * (request.energies.size - known), 0
        self._began = self._now = time

    def expose(self, count: int, time: float) -> None:
        self._made += count
        self._now = time

    def end(self, report: Report, time: float) -> None:
        if self._made:
            self._paces[self._is_image].append((time - self._began) / self._made)
        self._report = report
        self._size = self._made = 0

    @property
    def has_forecast(self) -> bool:
        """Without one, `final_fraction` and `seconds_left` reach only to the end of the present step."""
        return self._report is not None and isfinite(self._report.forecast_fraction)

    @property
    def fraction(self) -> float:
        return (self._report.fraction if self._report else 0.0) + self._made / self._settings.full_scan

    @property
    def final_fraction(self) -> float:
        return self.fraction + sum(self._left().values()) / self._settings.full_scan

    @property
    def seconds_left(self) -> float:
        """NaN before the first exposure."""
        return sum(count * self._pace(is_image) for is_image, count in self._left().items() if count)

    def _left(self) -> dict[bool, float]:
        left = {True: 0.0, False: 0.0}
        if (report := self._report) and self.has_forecast:
            exposures = (report.forecast_fraction - report.fraction) * self._settings.full_scan
            left[True] = min(exposures, report.forecast_images * self._settings.pixels.size)
            left[False] = exposures - left[True]
        left[self._is_image] = max(left[self._is_image], self._size, self._made) - self._made
        return left

    def _pace(self, is_image: bool) -> float:
        paces = {kind: list(finished) for kind, finished in self._paces.items()}
        if self._made:
            paces[self._is_image].append((self._now - self._began) / self._made)
        # The median forgets a step that a pause or a beam dump drew out.
        return median(paces[is_image] or paces[not is_image] or [nan])
