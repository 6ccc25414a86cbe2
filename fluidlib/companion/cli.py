"""The `fluidlib` command. docs/running.md lists its exit statuses."""

import argparse
import contextlib
import io
import re
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from fluidlib import __version__
from fluidlib.companion.catalog import PAPERS

# Exit statuses
HOLDS = 0
DOES_NOT_HOLD = 1
BAD_INPUT = 2
FAILED = 3
INTERRUPTED = 130  # as a shell reports Ctrl-C
_USUAL = {"scale": "paper", "seed": "0"}  # these override values saved in a notebook


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fluidlib",
        description="Reproduce the tables and figures of five papers on the simulation of "
        "production lines and queues, and check the results.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    names = ", ".join(PAPERS)

    run = commands.add_parser("reproduce", help="run the notebooks and write the report")
    run.add_argument(
        "notebooks",
        nargs="*",
        metavar="NOTEBOOK",
        help=f"the notebooks to run (default: all of {names})",
    )
    _add_run_options(run)
    whole_or_part = run.add_mutually_exclusive_group()
    whole_or_part.add_argument(
        "--only",
        action="append",
        metavar="RESULT",
        help="regenerate only this table or figure, such as table_3; may be repeated",
    )
    whole_or_part.add_argument(
        "--originals",
        type=lambda text: Path(text).expanduser(),
        metavar="DIR",
        help="show the papers' original figures beside ours; "
        "save them as DIR/NOTEBOOK/figure_3.png and so on",
    )

    sweep = commands.add_parser(
        "sweep",
        help="run a notebook for several values of a parameter",
        usage="%(prog)s NOTEBOOK --over NAME VALUE [VALUE ...] [options]",
    )
    sweep.add_argument("notebook", metavar="NOTEBOOK", help=f"one of {names}")
    sweep.add_argument(
        "--over",
        nargs="+",
        action="append",
        required=True,
        metavar=("NAME", "VALUE"),
        help="the parameter to vary, followed by its values",
    )
    _add_run_options(sweep)

    check = commands.add_parser("check", help="compare a run with the committed results")
    check.add_argument(
        "folder",
        nargs="?",
        default="build",
        metavar="DIR",
        help="the output folder of the run (default: build)",
    )
    check.add_argument(
        "--verdicts",
        action="store_true",
        help="compare only the verdicts, findings and checks, and fail only if one contradicts "
        "the committed results; use this for a run with another seed or scale",
    )
    return parser


def _add_run_options(command: argparse.ArgumentParser) -> None:
    command._negative_number_matcher = re.compile(r"-[\d.]")  # so that -1e-3 is not an option
    command.add_argument(
        "--scale",
        metavar="paper|quick",
        help="use the papers' sample sizes, or small ones (default: paper)",
    )
    command.add_argument("--seed", metavar="N", help="seed of the random numbers (default: 0)")
    command.add_argument(
        "--out", default="build", metavar="DIR", help="the output folder (default: build)"
    )
    command.add_argument(
        "-p",
        nargs=2,
        action="append",
        default=[],
        dest="given",
        metavar=("NAME", "VALUE"),
        help="set a parameter in each notebook that has it",
    )
    command.add_argument(
        "--scheduler", metavar="ADDRESS", help="send replications to this Dask scheduler"
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parser().parse_args(arguments)
        if options.command == "check":
            from fluidlib.companion.check import check, check_verdicts

            compare = check_verdicts if options.verdicts else check
            return HOLDS if compare(Path(options.folder)) else DOES_NOT_HOLD
        return _run(options)
    except (ValueError, OSError) as error:
        return _stop(BAD_INPUT, f"error: {error}")
    except KeyboardInterrupt:
        return _stop(INTERRUPTED, "interrupted; no earlier results were lost")


def _run(options: argparse.Namespace) -> int:
    from fluidlib.companion import reproduce, single, store

    flags = {"scale": options.scale, "seed": options.seed, "out": options.out}
    given = {key: value for key, value in flags.items() if value is not None} | dict(options.given)
    out = Path(given.pop("out")).expanduser()
    # A signal that is already ignored, as under `nohup`, stays ignored.
    heeded = [number for number in store.STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    try:
        with store.handling(heeded, _interrupt):
            if options.command == "sweep":
                held = _sweep(options, given, out)
            elif options.only:
                held = single.reproduce_only(
                    options.notebooks, options.only, _USUAL | given, out, options.scheduler
                )
            else:
                held = reproduce.reproduce(
                    options.notebooks, _USUAL | given, out, options.scheduler, options.originals
                )
    except store.RunFailed as error:
        return _stop(FAILED, f"failed: {error}")
    return HOLDS if held else DOES_NOT_HOLD


def _sweep(options: argparse.Namespace, given: dict[str, str], out: Path) -> bool:
    from fluidlib.companion.sweep import sweep

    if len(options.over) > 1:
        raise ValueError("a sweep varies only one parameter: give --over once")
    over, *values = options.over[0]
    usual = {key: value for key, value in _USUAL.items() if key != over}
    return sweep(options.notebook, over, values, usual | given, out, options.scheduler)


def _interrupt(*_: object) -> NoReturn:
    """Raise `KeyboardInterrupt` for the first signal only.

    A terminal that closes sends several signals, and the later ones must not interrupt the cleanup.
    """
    from fluidlib.companion.store import STOP_SIGNALS

    for number in STOP_SIGNALS:
        if signal.getsignal(number) is _interrupt:
            signal.signal(number, lambda *_: None)  # with SIG_IGN, a pending signal is an error
    raise KeyboardInterrupt


def _stop(status: int, message: str) -> int:
    line = "".join(c if c.isprintable() else " " for c in " ".join(message.split()))
    with contextlib.suppress(OSError):  # the terminal may be gone
        print("fluidlib:", line, file=sys.stderr)
    return status
