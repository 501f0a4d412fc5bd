"""What a classic area detector will put in its file, known before its first trigger."""

from typing import Any

_STREAMED = ("AD_HDF5", "AD_HDF5_SWMR")


def image_key(detector: Any) -> dict[str, Any]:
    """The data key that `describe` has only once a frame has been taken."""
    name = getattr(detector, "_image_name", None)
    return {name: detector.make_data_key()} if name and _writers(detector) else {}


def check_readable(detector: Any) -> None:
    """Refuse an HDF5 plugin that is known to keep its frames from other programs until it closes the file."""
    for plugin in _writers(detector):
        if getattr(plugin, "filestore_spec", None) not in _STREAMED or not hasattr(plugin, "swmr_mode"):
            continue
        if _as_staged(plugin, "swmr_mode") in (0, "Off") or _as_staged(plugin, "num_frames_flush") > 1:
            raise ValueError(
                f"The scan must read each frame as it comes, but {plugin.name} would not let it. Put its "
                "swmr_mode to 'On' and its num_frames_flush to 1, or choose a statistics plugin's total as "
                "the signal."
            )


def _writers(detector: Any) -> list[Any]:
    read = getattr(detector, "read_attrs", ())
    parts = (getattr(detector, name) for name in getattr(detector, "component_names", ()) if name in read)
    return [part for part in parts if hasattr(part, "generate_datum")]


def _as_staged(plugin: Any, name: str) -> Any:
    signal, staged = getattr(plugin, name, None), plugin.stage_sigs
    return 1 if signal is None else staged.get(name, staged.get(signal, signal.get()))
