import numpy as np
import pytest

from bluesky_cur.core._fit import cross_fit, pseudoinverse_fit
from bluesky_cur.core._noise import squared_noise
from bluesky_cur.core._survey import Survey
from sim_devices import phantom
from tests.core.scans import scan

SAMPLE = phantom((50, 24, 20), seed=1)


@pytest.mark.parametrize("unit", ["pixel", "line"])
def test_each_probe_is_scored_by_a_fit_without_it(unit):
    survey = Survey(scan(SAMPLE, threshold=0.03, unit=unit, seed=0)[0])
    fit, spectra = cross_fit(survey, survey.energies), survey.spectra
    inputs, weights = fit.regressors(spectra.values[survey.energies]), 1 / survey.sizes[spectra.places]
    ridge = fit.gram - (inputs * weights) @ inputs.T
    expected = []
    for probe in range(spectra.n_probes):
        others = weights * (spectra.probe != probe)
        core = np.linalg.solve((inputs * others) @ inputs.T + ridge, (inputs * others) @ spectra.values.T)
        residual = np.delete(spectra.values - core.T @ inputs, survey.energies, axis=0)
        expected.append(np.sum(residual[:, spectra.probe == probe] ** 2))
    np.testing.assert_allclose(spectra.per_probe(fit.residuals), expected, rtol=1e-6)


def test_curiss_completes_with_the_pseudoinverse_core():
    survey = Survey(scan(SAMPLE, strategy="curiss", unit="line", max_fraction=0.4, seed=0)[0])
    matrix = SAMPLE.cube.reshape(50, -1)
    rows, columns = survey.energies, survey.spectra.places[~survey.spectra.is_probe]
    cur = matrix[:, columns] @ np.linalg.pinv(matrix[np.ix_(rows, columns)]) @ matrix[rows]
    np.testing.assert_allclose(pseudoinverse_fit(survey).model.coefficients.T @ matrix[rows], cur, atol=1e-9)
    assert np.ptp(survey.spectra.probabilities) < 1e-12


@pytest.mark.parametrize("edge", [0.05, 0.5, 0.92])
@pytest.mark.parametrize("counts", [300, 30_000])
def test_noise_is_found_without_repeats(edge, counts):
    noisy, clean = (phantom((80, 6, 7), edge=edge, counts=n).cube.reshape(80, -1) for n in (counts, None))
    assert np.sqrt(squared_noise(noisy).sum()) == pytest.approx(np.linalg.norm(noisy - clean), rel=0.1)


def test_noise_is_unknown_from_too_few_energies():
    assert squared_noise(np.ones((5, 100))) is None
