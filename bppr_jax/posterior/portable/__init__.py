"""Exporting the emulator to a file that runs without this package: Python source, or ONNX."""

from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.portable.model import PortableModel
from bppr_jax.posterior.portable.onnx_graph import onnx_file
from bppr_jax.posterior.portable.python_module import python_file
from bppr_jax.run.host.atomic import PathLike, as_path, check_writable, write_atomically

WRITERS = {".py": python_file, ".onnx": onnx_file}


def export(posterior: Posterior, path: PathLike) -> None:
    """Write the emulator in the format that the path's ending names."""
    path = as_path(path)
    if path.suffix.lower() not in WRITERS:
        raise ValueError(
            f"Cannot export to {path}: the name must end in .py, for a module that needs only "
            "NumPy, or in .onnx. To keep the whole fit, save it instead."
        )
    check_writable(path)
    write_atomically(path, WRITERS[path.suffix.lower()](PortableModel.of(posterior)))
