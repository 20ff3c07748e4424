"""The `nbadmm` command. Commands import torch only once they run, so that `--help` is instant."""

import typer

from nbadmm_torch._cli.demo import demo
from nbadmm_torch._cli.restore import restore
from nbadmm_torch._cli.shared import reporting
from nbadmm_torch._cli.simulate import simulate
from nbadmm_torch._cli.train import train

app = typer.Typer(
    help="Restore blurred, noisy photon-count images.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _command in (demo, restore, train, simulate):
    app.command()(reporting(_command))


def main() -> None:
    app(prog_name="nbadmm")
