"""The `bppr` command. Its flags are public; these modules are not."""

import io
import signal
import sys
from typing import Annotated

import typer

from bppr_jax._version import __version__
from bppr_jax.cli import (
    calibrate,
    demo,
    design,
    export,
    fit,
    predict,
    propagate,
    report,
    suggest,
    validate,
)
from bppr_jax.cli.messages import Terminated, plain_messages
from bppr_jax.run.host.caching import use_compilation_cache

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
# The help lists the commands in this order.
for command in (
    demo.demo,
    design.design,
    fit.fit,
    validate.validate,
    predict.predict,
    propagate.propagate,
    report.report,
    suggest.suggest,
    calibrate.calibrate,
    export.export,
):
    app.command()(plain_messages(command))


def _show_version(wanted: bool) -> None:
    """Print the version and exit, if --version was given."""
    if wanted:
        print(f"bppr_jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Bayesian projection pursuit regression: design runs, fit, validate, predict, calibrate."""


def _terminate(*_: object) -> None:
    """Handle SIGTERM by raising an exception, so that a fit can save its checkpoint."""
    raise Terminated


def main() -> None:
    """Run the command in `sys.argv`. This changes process-wide settings, which `app` does not."""
    use_compilation_cache()
    signal.signal(signal.SIGTERM, _terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    app(prog_name="bppr")
