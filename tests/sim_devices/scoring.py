"""The error of a registered cube, against the sample as it would be if it held still."""

import numpy as np
from scipy import ndimage, optimize, signal

_FITTED_IMAGES = 12


def registered_error(cube, still, margin=0):
    """The relative Frobenius error of `cube` where it is finite, and the share of it that is.

    No scan can know where the sample "really" is, so one shift, one shear along the slow axis and one gain,
    common to all energies, are forgiven. `still` is the noiseless sample, `margin` pixels wider on each side.
    Beyond its edge it continues as its edge, as the simulators have it.
    """
    cube, still = np.asarray(cube, dtype=float), np.asarray(still, dtype=float)
    n, ny, nx = cube.shape
    assert still.shape == (n, ny + 2 * margin, nx + 2 * margin)
    finite = np.isfinite(cube)
    assert finite.any(), "the cube is all NaN"
    y, x = np.mgrid[:ny, :nx].astype(float)

    def warped(splines, parameters):
        dy, dx, stretch, shear = parameters
        slow = y / max(ny - 1, 1) - 0.5
        rows = (y + margin - dy - stretch * slow).clip(0, still.shape[1] - 1)
        columns = (x + margin - dx - shear * slow).clip(0, still.shape[2] - 1)
        return np.array(
            [ndimage.map_coordinates(s, [rows, columns], mode="mirror", prefilter=False) for s in splines]
        )

    def misfit(found, expected):
        return found * (found @ expected) / ((found @ found) or 1.0) - expected

    # The geometry is fitted on a few images spread over the energies, and scored on all.
    splines = np.array([ndimage.spline_filter(image, mode="mirror") for image in still])
    imaged = np.flatnonzero(finite.any(axis=(1, 2)))
    few = imaged[:: -(-len(imaged) // _FITTED_IMAGES)]
    found, seen = cube[few][finite[few]], finite[few]

    def residuals(parameters):
        expected = warped(splines[few], parameters)[seen]
        return misfit(found, expected) / np.linalg.norm(expected)

    starts = [(0, 0), _whole_shift(cube[few], still[few], margin)]
    fits = [optimize.least_squares(residuals, [*start, 0, 0], method="lm", x_scale=1.0) for start in starts]
    expected = warped(splines, min(fits, key=lambda fit: fit.cost).x)[finite]
    return np.linalg.norm(misfit(cube[finite], expected)) / np.linalg.norm(expected), finite.mean()


def _whole_shift(cube, still, margin):
    cube, still = (np.nan_to_num(one - np.nanmean(one, axis=(1, 2), keepdims=True)) for one in (cube, still))
    match = signal.fftconvolve(cube, still[:, ::-1, ::-1], axes=(1, 2)).sum(axis=0)
    return np.array(np.unravel_index(match.argmax(), match.shape)) - still.shape[1:] + 1 + margin
