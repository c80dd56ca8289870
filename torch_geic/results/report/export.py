"""Figures and tables as files for an article. An earlier export is replaced, and no other file."""

import io
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torch_geic.common.files import write_new
from torch_geic.errors import InputError
from torch_geic.results.report.tables import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARK = "torch_geic report"  # in every file but a CSV, which has no place for it
# Without dates, the same figure gives the same file.
_METADATA: dict[str, dict[str, str | None]] = {
    ".pdf": {"Creator": MARK, "CreationDate": None},
    ".svg": {"Creator": MARK, "Date": None},
    ".png": {"Software": MARK},
}
FIGURE_SUFFIXES, TABLE_SUFFIXES = tuple(_METADATA), (".csv", ".tex")
_SIGNATURES = (f'content="{MARK}"', f"/Creator ({MARK})", f"<dc:title>{MARK}<", f"Software\0{MARK}", f"% {MARK}\n")
_GREEK = {"α": "alpha", "β": "beta", "γ": "gamma", "μ": "mu", "Δ": "Delta"}
_LATEX = (
    {f"{letter}_{source}": rf"$\{_GREEK[letter]}_{source}$" for letter in "αβγ" for source in "se"}
    | {letter: rf"$\{name}$" for letter, name in _GREEK.items()}
    | {sign: rf"\{sign}" for sign in "&%$#_{}"}
    | {sign: f"${sign}$" for sign in "<>|*"}
    | {"±": r"$\pm$", "≥": r"$\geq$", "→": r"$\to$", "−": "$-$", "ᴵ": r"\textsuperscript{I}", "[": "{[}", "]": "{]}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
)


def _check_ours(path: Path, ours: Callable[[bytes], bool]) -> None:
    if path.exists() and not ours(path.read_bytes()):
        raise InputError(f"output={path}: exists and is not a report, so it is not overwritten")


def checked_path(path: str | os.PathLike[str], suffixes: Sequence[str]) -> Path:
    """A path that is free or holds one of our files, and whose name says what will be in it."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"output={path}: is a folder, and must be a file")
    if path.suffix.lower() != ".csv":
        _check_ours(path, lambda old: any(signature.encode() in old for signature in _SIGNATURES))
    if path.suffix.lower() not in suffixes:
        raise InputError(f"output={path}: must end in one of {', '.join(filter(None, suffixes))}")
    return path


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> Path:
    """Write a figure as .pdf, .svg or .png, and return the path. Draw it with `width="column"` for an article.

    A PDF embeds its fonts as TrueType, since publishers refuse matplotlib's usual Type 3. An SVG holds the outlines of
    its letters, so it needs no font. An earlier export is replaced, and no other file.
    """
    import matplotlib

    path = checked_path(path, FIGURE_SUFFIXES)
    suffix, content = path.suffix.lower(), io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.fonttype": "path", "svg.hashsalt": MARK}):
        figure.savefig(
            content, format=suffix[1:], dpi=300 if figure.get_figwidth() < 5 else 150, metadata=_METADATA[suffix]
        )
    write_new(path, content.getvalue(), replace=True)
    return path


def _latex(table: pd.DataFrame) -> str:
    def escape(text: object) -> str:
        escaped = re.sub("|".join(map(re.escape, _LATEX)), lambda match: _LATEX[match[0]], str(text))
        return re.sub(r"(?<![\w$])-(?=\d)", "$-$", escaped)

    head, *body = [" & ".join(map(escape, row)) + r" \\" for row in (table.columns, *table.to_numpy())]
    columns = "".join("r" if table[name].astype(str).str.match(r"[-<>≥ ]*\d(?! −)").any() else "l" for name in table)
    rules = [r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([f"% {MARK}", rf"\begin{{tabular}}{{{columns}}}", *rules, r"\end{tabular}", ""])


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a name such as `=1+1` as a formula, unless an apostrophe marks it as text."""
    is_formula = isinstance(value, str) and re.match(r"\s*[-+=@]", value) and not re.fullmatch(r"[-+][\d.]+", value)
    return f"'{value}" if is_formula else value


def _without_formulas(column: pd.Series) -> pd.Series:
    return column if pd.api.types.is_numeric_dtype(column) else column.astype(object).map(_as_text)


def save_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write a table as .csv with all its numbers, or as .tex, laid out by `format_table`, and return the path.

    The LaTeX is a `tabular` that needs the package booktabs. An earlier export is replaced, and no other file; a CSV
    file is taken for one if it has the same columns. In it, a name that a spreadsheet would run begins with `'`.
    """
    path = checked_path(path, TABLE_SUFFIXES)
    if path.suffix.lower() == ".tex":
        content = _latex(format_table(table)).encode()
    else:
        content = table.apply(_without_formulas).rename(columns=_as_text).to_csv(index=False).encode()
        _check_ours(path, lambda old: old.splitlines()[:1] == content.splitlines()[:1])
    write_new(path, content, replace=True)
    return path
