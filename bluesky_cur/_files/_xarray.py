"""A result as an xarray dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._extras import require
from ._details import CUBE, Field, Images, Tree, details, to_json
from ._summary import Result, summarise

if TYPE_CHECKING:
    import xarray


def to_xarray(result: Result, targets: Any = None) -> "xarray.Dataset":
    """Build a dataset over (energy, y, x). Tables are JSON text among its attributes.

    As variables they would have dimensions of their own, which ``where`` would broadcast against the cube.
    """
    xr = require("xarray", "export")
    cube = Images(result.image, result.shape, float, result.units["value"])
    tree = {"cube": cube, "measured": Images(result.measured_image, result.shape, bool)}
    variables: dict[str, Any] = {}
    attributes = summarise(result)
    _flatten(tree | details(result, targets), "", variables, attributes)
    coordinates = {name: variables.pop(name) for name in CUBE}
    return xr.Dataset(variables, coords=coordinates, attrs=attributes)


def _flatten(tree: Tree, prefix: str, variables: dict[str, Any], attributes: dict[str, Any]) -> None:
    for key, node in tree.items():
        name = prefix + key
        if isinstance(node, Images):
            values: np.ndarray = np.empty(node.shape, node.dtype)
            for index in range(len(values)):
                values[index] = node.image(index)
            variables[name] = CUBE, values, {"units": node.units}
        elif _is_column(node):
            attributes[name] = to_json(node.values)
        elif isinstance(node, Field):
            layers = enumerate(node.values, 1) if node.axes[0] == "reference" else [(0, node.values)]
            for number, layer in layers:
                axes = node.axes[-layer.ndim :]
                variables[f"{name}_{number}" if number else name] = axes, layer.copy(), {"units": node.units}
        elif not isinstance(node, dict):
            attributes[name] = node
        elif any(map(_is_column, node.values())):
            attributes[name] = to_json({each: getattr(leaf, "values", leaf) for each, leaf in node.items()})
        else:
            _flatten(node, f"{name}_", variables, attributes)


def _is_column(node: Any) -> bool:
    return isinstance(node, Field) and node.axes[-1] not in CUBE
