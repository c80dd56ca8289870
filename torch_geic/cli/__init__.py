"""The `torch-geic` command. It checks its settings first, and imports torch only when there is work to do."""

import argparse
import gc
import io
import re
import shlex
import sys
from collections.abc import Sequence
from typing import NoReturn

import torch_geic
from torch_geic.errors import InputError, RunError

_EXAMPLES = {
    "paper": (
        "run the paper's experiment: a table, a figure, and one scene to listen to",
        ["", "speech=corpus/ noise=babble.wav scenes=10", "nonlinearity=clipping room.t60=0.2"],
    ),
    "sweep": (
        "sweep scenes and VAD errors; the same command again resumes, and a larger one extends the results",
        [
            "study=tolerance",
            "study=listening speech=corpus/ 'extra_systems.enhancer={_target_:torch_geic.Enhancer}'",
            "scenes=64 points=4096 speech=corpus/",
            "mode=labels labels=oracle,energy",
            "vad=error_free 'gamma_s=range(0,1,0.1)' beta_e=0.5,1 snr_db=0,10",
            "mode=labels 'miss=interval(0,0.3)' false_alarm=0.1 points=64 baselines=true",
            "scenes=4096 points=16384 shards=32 cluster=slurm",
        ],
    ),
    "report": ("write one HTML page of figures from a sweep's results", ["results=results/sweep-1a2b3c4d"]),
    "replay": (
        "compute the worst of a sweep's rows again, to hear it and to see it",
        ["results=results/sweep-1a2b3c4d", "results=rates 'select={algorithm:mwf_ext,miss:0.1}' metric=sd_i"],
    ),
    "enhance": (
        "remove echo and noise from a recording",
        [
            "mic=mic.wav loudspeaker=feed.wav output=clean.wav",
            "mic=mic.wav loudspeaker=feed.wav output=clean.wav postfilter=0",
        ],
    ),
    "check": ("test and time the package on this machine, and write a report that you can send", ["", "device=cuda:1"]),
}

_FLAGS = ("-h", "--help", "-m", "--multirun", "-cd", "--config-dir", "-cn", "--config-name", "--cfg")
_SWITCHES = ("baselines", "clamp", "prior", "compile", "accept_changed_code")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        hint = "; a setting is written key=value, and --cfg lists the keys" * message.startswith("unrecognized")
        raise InputError(message + hint)


def _examples(commands: Sequence[str], most: int) -> str:
    lines = [f"  torch-geic {name} {example}".rstrip() for name in commands for example in _EXAMPLES[name][1][:most]]
    return "\n".join(["examples:", *lines])


def _refuse_flags(command: str, words: Sequence[str]) -> None:
    """Answer `--scenes 4`, `--scenes=4`, `scenes 4` and `scenes = 4` with the override that was meant."""
    for before, word, after, further in zip(["", *words], words, [*words[1:], ""], [*words[2:], "", ""], strict=False):
        name, _, value = word.partition("=")
        if not re.fullmatch(r"-{0,2}[A-Za-z][\w.-]*", name) or (value and name[0] != "-") or name in _FLAGS:
            continue
        # argparse takes the start of a flag for the flag, and a short flag's value without a space.
        shortened = name != "--mu" and name.startswith("--") and any(flag.startswith(name) for flag in _FLAGS)
        if shortened or name[:3] in _FLAGS or (before.startswith(("-cd", "-cn", "--con")) and name[0] != "-"):
            continue
        from torch_geic.configuration.composition import similar_keys

        if not value and after.startswith("="):
            value = after[1:] or further
        elif not value and not re.match(r"--?[A-Za-z]|.*=", after):  # which would be the next flag or setting
            value = after
        if (keys := similar_keys(command, name.lstrip("-"))) and (value or name[0] == "-"):
            value = value or ("true" if keys[0] in _SWITCHES else "VALUE")
            raise InputError(
                f"{word}: a setting is written key=value; did you mean {shlex.quote(f'{keys[0]}={value}')}?"
            )


def _parse(argv: Sequence[str]) -> tuple[str, argparse.Namespace]:
    raw = argparse.RawDescriptionHelpFormatter
    top = _Parser(
        "torch-geic", description=torch_geic.__doc__, epilog=_examples(list(_EXAMPLES), 1), formatter_class=raw
    )
    top.add_argument("--version", action="version", version=f"torch-geic {torch_geic.__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (summary, _) in _EXAMPLES.items():
        parser = commands.add_parser(
            name, help=summary, description=summary, epilog=_examples([name], 9), formatter_class=raw
        )
        parser.add_argument("overrides", nargs="*", metavar="key=value", help="Hydra overrides; --cfg lists the keys")
        parser.add_argument("-m", "--multirun", action="store_true", help="run one job for each of key=a,b,…")
        parser.add_argument(
            "-cd", "--config-dir", metavar="DIR", help="a folder of your own configs, which extends ours"
        )
        parser.add_argument("-cn", "--config-name", metavar="FILE", help="a YAML file of settings, or its name in DIR")
        parser.add_argument("--cfg", action="store_true", help="print the configuration and stop")
    # Hydra's own spelling is `--cfg job`.
    argv = [word for k, word in enumerate(argv) if (word, argv[k - 1]) != ("job", "--cfg")]
    command = top.parse_args(argv[:1] or ["--help"]).command
    _refuse_flags(command, argv[1:])
    return command, commands.choices[command].parse_intermixed_args(argv[1:])


def _run(argv: Sequence[str]) -> None:
    command, arguments = _parse(argv)
    from torch_geic.cli.jobs import run

    run(
        command,
        arguments.overrides,
        arguments.multirun,
        arguments.config_dir,
        arguments.config_name,
        arguments.cfg,
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code: 2 for a wrong setting or file, 1 for a job that could not go on."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # tables hold Δ and ±, which some encodings lack
    try:
        _run(sys.argv[1:] if argv is None else argv)
    except (InputError, RunError, OSError) as error:
        print("torch-geic:", *str(error).splitlines(), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("torch-geic: interrupted; what was finished is kept", file=sys.stderr)
        return 130
    if argv is None:
        gc.freeze()  # the process is about to end, and collecting PyTorch's objects would only delay that
    return 0
