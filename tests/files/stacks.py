"""One small non-square stack, written in each format by code that shares nothing with the readers."""

import h5py
import numpy as np
import pytest
import tifffile

ENERGIES = np.array([700.0, 704.5, 708.25, 710.0, 720.0])
Y = np.linspace(-1.0, 1.5, 6)
X = np.linspace(10.0, 16.0, 7)
I0 = np.array([1000.0, 1010.0, 1020.0, 1040.0, 1100.0])
COUNTS = np.round(I0[:, None, None] * np.random.default_rng(0).uniform(0.3, 1.0, (5, 6, 7)))
DENSITY = np.log(I0[:, None, None] / COUNTS)


def refusal(read, *args, **kwargs):
    """Return the message of the ValueError that a reader raises, which must be one clean line."""
    with pytest.raises(ValueError) as caught:
        read(*args, **kwargs)
    assert str(caught.value).isprintable()
    return str(caught.value)


def exchange(folder, *, white=None, axes="x:y", unit="eV", **replaced):
    path = folder / "stack.hdf5"
    with h5py.File(path, "w") as file:
        for name, values in {"data": COUNTS.T, "energy": ENERGIES, "y": Y, "x": X, **replaced}.items():
            file[f"exchange/{name}"] = values
        file["exchange/data"].attrs["axes"] = axes
        file["exchange/energy"].attrs["units"] = unit
        if white is not None:
            group = file.create_group("spectromicroscopy/normalization")
            group["white_spectrum_energy"], group["white_spectrum"] = white
    return path


def nxstxm(folder, *, detectors=("counter0",), order=(0, 1, 2)):
    path = folder / "stack.nxs"
    with h5py.File(path, "w") as file:
        entry = file.create_group("entry1")
        entry.attrs["NX_class"] = np.bytes_("NXentry")
        entry["definition"] = np.array([b"NXstxm"])
        for gain, name in enumerate(detectors, 1):
            group = entry.create_group(name)
            axes = np.array([b"energy", b"sample_y", b"sample_x"])[list(order)]
            group.attrs.update(NX_class=np.bytes_("NXdata"), signal=np.bytes_("data"), axes=axes)
            group.update(data=gain * COUNTS.transpose(order), energy=ENERGIES, sample_y=Y, sample_x=X)
    return path


def axis2000(folder, *, dwells=(2.0, 2.0)):
    def axis(name, unit, points):
        listed = ", ".join(map(str, points))
        return f'{name} = {{ Name = "{name}"; Unit = "{unit}";\n Points = ({len(points)}, {listed});\n}};\n'

    path = folder / "stack.hdr"
    path.write_text(
        'ScanDefinition = { Type = "NEXAFS Image Scan"; Flags = "Image Stack"; Dwell = 2;\nRegions = (1, {'
        f"{axis('PAxis', 'um', X)}{axis('QAxis', 'um', Y)}}});\n{axis('StackAxis', 'eV', ENERGIES)}}};\n"
        f"EnergyRegions = (2, {{ Points = 2; DwellTime = {dwells[0]};}},"
        f"{{ Points = 3; DwellTime = {dwells[1]};}});\n"
    )
    for i, image in enumerate(COUNTS):
        np.savetxt(folder / f"stack_a{i:03d}.xim", image, fmt="%d", delimiter="\t", newline="\t\r\n")
    return path


def tiff(folder, **options):
    tifffile.imwrite(folder / "stack.tif", COUNTS.astype(np.uint16), **options)
    np.savetxt(folder / "stack.txt", ENERGIES)
    return folder / "stack.tif"


def npz(folder):
    np.savez_compressed(folder / "stack.npz", cube=COUNTS, energies=ENERGIES, y=Y, x=X)
    return folder / "stack.npz"


def spectrum(path, values, energies=ENERGIES):
    np.savetxt(path, np.column_stack([energies, values]))
    return path
