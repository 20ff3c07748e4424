"""Measure the figures of the manual: python -m benchmarks COMMAND [PART ...] --data DATA."""

import argparse
import inspect
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from benchmarks import (
    beads,
    coverage,
    flux,
    learning,
    measured,
    memory,
    paper,
    simulated,
    speed,
    steadiness,
    sweep,
    tomography,
)
from benchmarks.methods import NAMES, Method, parse_method
from benchmarks.options import MissingDataError, Options

Part = Callable[[Options], str]  # It measures something, and returns the report.

COMMANDS: dict[str, dict[str, Part]] = {
    "sweep": {"random": sweep.judge_random_measurements},
    "simulated": {
        "volumes": simulated.score_volumes,
        "stacks": simulated.score_stacks,
        "unfamiliar": simulated.score_unfamiliar_volumes,
        "planes": simulated.score_planes,
        "field": simulated.score_blurred_photographs,
        "denoising": simulated.score_sharp_photographs,
        "views": simulated.score_views,
        "varying": simulated.score_varying_psf,
        "sampling": simulated.score_exposure_and_binning,
        "tomography": tomography.score_reconstructions,
    },
    "measured": {
        "pairs": measured.score_pairs,
        "frames": measured.score_microscope_frames,
        "instruments": measured.score_instruments,
        "fermi": measured.predict_hidden_counts,
        "orientation": steadiness.compare_orientations,
        "nucleus": measured.draw_nucleus,
        "showcase": measured.draw_showcase,
    },
    "flux": {
        "sky": flux.measure_sky,
        "planted": flux.measure_planted_stars,
        "aperture": flux.measure_under_wrong_psf,
        "sparse": flux.measure_sources_in_sparse_counts,
        "point": flux.measure_harm_of_a_bright_point,
        "sources": steadiness.measure_lone_sources,
        "coverage": coverage.measure_coverage,
    },
    "optics": {
        "model": beads.compare_with_psfmodels,
        "wavefront": beads.retrieve_wavefronts,
        "time": beads.time_a_fit,
        "beads": beads.explain_measured_beads,
        "restored": beads.restore_aberrated_stacks,
    },
    "speed": {
        "iteration": speed.time_an_iteration,
        "blurs": speed.time_several_blurs,
        "backends": speed.time_backends,
        "operations": speed.count_operations,
        "training": speed.time_a_training_step,
        "plane": speed.time_a_plane,
        "volume": speed.time_a_volume,
        "race": speed.race_deepinv,
        "demo": speed.time_the_demo,
        "memory": memory.measure_tensors,
        "nucleus": memory.measure_the_command,
    },
    "learning": {
        "schedules": learning.draw_learned_schedules,
        "flux": learning.compare_losses,
        "few": learning.train_on_few_crops,
    },
    "paper": {"reproduction": paper.reproduce_experiment, "choices": paper.compare_models},
}


def describe_parts() -> str:
    """Return a list of the commands, with the first line of each part's docstring."""
    lines = []
    for command, parts in COMMANDS.items():
        lines.append(f"{command}:")
        for name, part in parts.items():
            summary = (inspect.getdoc(part) or "").partition("\n")[0]
            lines.append(f"  {name:13}{summary}")
    return "\n".join(lines)


def read_method(text: str) -> Method:
    try:
        return parse_method(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=describe_parts(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=COMMANDS)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all the parts of the command")
    parser.add_argument("--data", type=Path, help="the data folder that docs/benchmarks.md describes")
    parser.add_argument(
        "--methods",
        nargs="+",
        type=read_method,
        default=[],
        metavar="METHOD",
        help=f"{', '.join(NAMES)} or a saved layer's file, with any options, as in plain:iterations=40",
    )
    parser.add_argument("--peers", action="store_true", help="also run the methods of other libraries")
    parser.add_argument("--pictures", action="store_true", help="also save pictures of the results")
    parser.add_argument("--quick", action="store_true", help="use small sizes, to check that a part runs")
    parser.add_argument("--output", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--first-seed", type=int, default=0, help="of the sweep; default: 0")
    parser.add_argument(
        "--cases", type=int, default=sweep.CASES, help=f"of the sweep; default: {sweep.CASES}"
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    parser = build_parser()
    given = vars(parser.parse_intermixed_args(arguments))
    command = given.pop("command")
    parts = COMMANDS[command]
    names = given.pop("parts") or list(parts)
    for name in names:
        if name not in parts:
            parser.error(f"{command} has no part {name!r}; it has {', '.join(parts)}")
    options = Options(**given)
    if options.cases < 1 or options.first_seed < 0:
        parser.error("--cases must be at least 1, and --first-seed at least 0")

    for name in names:
        start = time.process_time()
        try:
            with torch.no_grad(), warnings.catch_warnings(action="ignore", category=UserWarning):
                report = parts[name](options)
        except MissingDataError as error:
            parser.error(f"{command} {name}: {error}")
        seconds = time.process_time() - start
        print(f"## {command} {name} ({seconds:.0f} s of CPU time)\n\n{report}\n", flush=True)


if __name__ == "__main__":
    main()
