"""What a scan checked, and what each check found. One that was not made says so."""

from collections.abc import Iterator
from math import isfinite, nan

import numpy as np

from ._methods import damage_finding, drift_range
from ._scene import Scene
from ._wording import counted, percent


def checks(scene: Scene) -> Iterator[tuple[str, str]]:
    result = scene.result
    last = result.history[-1] if result.history else {}
    if result.upper == 0:
        yield "Bound", "Every value was measured."
    elif isfinite(result.upper):
        yield "Bound", f"It stands: {percent(result.lower)} to {percent(result.upper)} for the cube."
    else:
        yield (
            "Bound",
            "Withheld; the warnings say why." if isfinite(result.estimate) else "None: too few probes.",
        )
    again = last.get("disagreement", nan)
    against = f"the earlier ones by {percent(again)}, beyond noise"
    if not scene.has_panel:
        against = f"the model by {percent(again)}, noise included"
    yield (
        "Readings taken again",
        f"They differ from {against}." if isfinite(again) else "None.",
    )
    yield "Damage", damage_finding(result) or "Not tested: no readings at different doses could be compared."
    drift = last.get("drift", nan)
    if result.registered:
        yield "Drift", f"Over a range of {drift_range(result):.1f} pixels. The cube is registered."
    else:
        yield (
            "Drift",
            f"{drift:.2f} pixels (root mean square), too little to matter."
            if isfinite(drift)
            else "Not measured.",
        )
    wander = last.get("gain_scatter", nan)
    yield "Beam", (
        f"It wandered by {percent(wander)} between energies." if wander > 0
        else "No wander was found between energies." if wander == 0 else "Not checked."
    )  # fmt: skip
    yield (
        "Bad readings",
        f"{counted(result.retakes, 'retake')}; {counted(int(result.excluded.sum()), 'pixel')} excluded.",
    )
    for test in scene.tests:
        yield (
            f"Test image at {test['energy']:.6g}",
            f"{percent(test['error'])} off, {percent(test['expected'])} expected.",
        )
    for target in scene.targets:
        if target.map and target.map.misfit is not None and np.isfinite(target.map.misfit).any():
            verdict = "They do not describe the sample." if target.map.warnings else "No misfit stands out."
            yield (
                f"References of {target.name}",
                f"Median R-factor {np.nanmedian(target.map.misfit):.2g}. {verdict}",
            )
