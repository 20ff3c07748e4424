"""The `nbadmm` command. Commands import torch only once they run, so that `--help` is instant."""

from collections import Counter
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from nbadmm_torch._cli.demo import demo
from nbadmm_torch._cli.pages import ask_for_huge_pages
from nbadmm_torch._cli.psf.command import psf
from nbadmm_torch._cli.restore.command import restore
from nbadmm_torch._cli.shared import reporting
from nbadmm_torch._cli.simulate import simulate
from nbadmm_torch._cli.train import train
from nbadmm_torch._printable import escape_controls


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            self._refuse_repeats(ctx, args)
            return super().parse_args(ctx, args)
        except Exception as error:  # Newer releases of Typer have their own, private, usage errors.
            if hasattr(error, "message"):  # It may quote the names that a shell put in place of `*`.
                error.message = escape_controls(error.message)
            raise

    def _refuse_repeats(self, ctx: Any, args: list[str]) -> None:
        """Click would keep the last value of a repeated option, and drop the others without a word."""
        *_, occurrences = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(occurrences).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                ctx.fail(f"{option.opts[0]} takes one value, but is given {count} times.")


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    """Typer's help shows a type beside a flag, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


app = typer.Typer(
    cls=_Group,
    help="Restore blurred, noisy photon-count images.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _command in (demo, restore, psf, train, simulate):
    app.command(cls=_Command)(reporting(_command))


def main() -> None:
    ask_for_huge_pages()
    app(prog_name="nbadmm")
