"""What to tell the user when a scan ends."""

from math import ceil, floor, inf, isnan, log10

from ._report import Report
from ._survey import Survey


def explain(reason: str, report: Report, survey: Survey, n_unlike: int) -> tuple[str, ...]:
    """Return the warnings that go with this ending."""
    settings = survey.settings
    found = []
    if reason == "noise_floor":
        found.append(
            f"The threshold of {settings.threshold:g} is below the noise floor of {report.noise_floor:.3g}. "
            f"A threshold of {reachable(report):g} can be reached; for less, count longer."
        )
    if reason == "budget" and isnan(report.upper):
        found.append(
            f"max_fraction={settings.max_fraction:g} left no room for two probes on this grid, so the error "
            "is unknown. Raise it, or use more pixels."
        )
    elif reason == "budget" and settings.threshold is not None:
        caveat = ", but a species may still be hidden" if report.upper <= settings.threshold else ""
        found.append(
            f"max_fraction={settings.max_fraction:g} was reached before the threshold of "
            f"{settings.threshold:g} could be certified; the bound is {report.upper:.3g}{caveat}. "
            "To carry on, raise it or the threshold and pass this run as resume_from."
        )
    if reason == "inconsistent" and isnan(report.disagreement):
        found.append("The health check got no valid reading, so the bound cannot be trusted. Check the beam.")
    elif reason == "inconsistent":
        found.append(
            f"Repeated readings disagree by {report.disagreement:.1%}, more than noise explains. The sample "
            "drifted or was damaged, or the beam changed, so the bound cannot be trusted."
        )
    if n_unlike:
        found.append(f"Pixels unlike any measured spectrum: {n_unlike}. See the result's uncertainty map.")
    if report.n_excluded:
        found.append(f"Pixels excluded because their readings stayed bad: {report.n_excluded}. They are NaN.")
    if survey.valid.any() and not any(image[survey.valid].any() for image in survey.images):
        found.append("Every image is zero. Check the beam, the shutter and the signal.")
    return tuple(found)


def reachable(report: Report) -> float:
    """A threshold a little above the bound reached, in two digits, with room for another scan's luck."""
    value = 1.1 * max(report.upper, report.noise_floor)
    if not 0 < value < inf:
        return value
    digit = 10.0 ** (floor(log10(value)) - 1)
    return min(ceil(value / digit) * digit, 0.99)
