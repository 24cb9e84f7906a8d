"""The ``jaxeiv`` command. Heavy imports wait until the arguments are known to be good, so help answers at once."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import jaxeiv
from jaxeiv.core.errors import EstimationError, IdentificationWarning, InputError

_METHODS = ("OLS", "IV", "Reliability", "Lewbel", "LewbelSystem", "Cumulant", "IGMM", "Polynomial")
_COVARIANCES = ("Robust", "Textbook", "iid", "Bootstrap", "HAC")
_INPUTS = ("instruments", "replicate", "drivers")
_IMAGES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
_CONSTANTS = {"true": True, "false": False, "none": None}

_EXAMPLES = """\
examples:
  jaxeiv fit panel.dta "ik ~ me(q) + cfk | firm + year" --cluster firm \\
      --method ols --method cumulant:order=5 --method igmm --plot out.png
  jaxeiv fit wages.csv "lwage ~ me(educ) + exper" --method iv --instruments nearc4
  jaxeiv fit survey.xlsx "y ~ me(a) + me(b)" --method reliability:0.8,0.7 \\
      --by year --format latex > table.tex
"""
_REFERENCE = """\
methods, with their options after a colon:
  ols            least squares, with no correction
  iv             method=2sls|gmm2s; needs --instruments
  reliability    reliability=0.8 (one for each me() term) or error_cov=0.25
  lewbel         method=2sls|gmm2s|gmm; takes --drivers and --instruments
  lewbel-system  branch=stable; needs two or more --drivers
  cumulant       order=3 to 8
  igmm           scale=, shift=, nodes=
  polynomial     degree=2; needs --replicate or --instruments

covariances:
  robust (default), textbook:small=true, iid, hac:lags=4, bootstrap:reps=999,seed=0

exit status: 0 on success, 1 if a fit failed, 2 for bad input

"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on ``argv``, by default the process's arguments, and return its exit status."""
    for stream in sys.stdout, sys.stderr:
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        try:
            with _warnings_as_lines():
                return _run(_parse(argv))
        except SystemExit as stop:
            return int(stop.code or 0)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it flushes at exit
        return 141
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except Exception as error:
        _say("error", _describe(error))
        return _status(error)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    layout: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser(
        prog="jaxeiv", description="Regression with mismeasured regressors.", epilog=_EXAMPLES, **layout
    )
    parser.add_argument("--version", action="version", version=f"jaxeiv {jaxeiv.__version__}")
    fit = parser.add_subparsers(title="commands", dest="command", required=True).add_parser(
        "fit",
        help="fit a formula to a data file; see jaxeiv fit --help",
        usage="jaxeiv fit FILE FORMULA --method METHOD [--method METHOD ...] [options]",
        description="Fit a formula by one or more methods, and print them side by side.",
        epilog=_REFERENCE + _EXAMPLES,
        **layout,
    )
    add = fit.add_argument
    add("file", metavar="FILE", help="a CSV, TSV, Stata, Parquet or .xlsx file")
    add("formula", metavar="FORMULA", help="me() marks a mismeasured regressor, and fixed effects follow |")
    add("--method", action="append", required=True, help="an estimator from the list below; may be repeated")
    add("--instruments", action="append", metavar="TERMS", help='outside instruments, as in "a + C(b)"')
    add("--replicate", action="append", metavar="COLUMNS", help="a second measurement of each me() term, as in a,b")
    add("--drivers", action="append", metavar="TERMS", help="what drives heteroskedasticity; all controls by default")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--counts", metavar="COLUMN", help="frequency weights")
    add("--cluster", action="append", metavar="COLUMNS", help="one or two columns of ids, as in firm,year")
    add("--by", action="append", metavar="COLUMNS", help="fit each group of rows separately")
    add("--cov", default="robust", help="a covariance from the list below")
    add = fit.add_argument_group("output").add_argument
    add("--format", default="text", type=str.lower, choices=["text", "csv", "json", "markdown", "latex"])
    add("--plot", metavar="FILE", type=Path, help="save a figure as .png, .pdf or .svg")
    add("--terms", action="append", help="show only these terms, as in q,cfk")
    add("--digits", type=int, metavar="N", help="decimal places in a table")
    add("--stars", action="store_true", help="mark p-values below 0.1, 0.05 and 0.01 in a table")
    add = fit.add_argument_group("reading, for when a message asks").add_argument
    add("--sheet", help="a workbook's sheet, by name or counting from 1")
    add("--header", type=int, metavar="ROW", help="the row of column names, counting from 1")
    add("--footer", type=int, metavar="ROWS", help="how many rows to skip at the end")
    add("--separator", metavar="CHAR", help="the character between cells, or tab")
    add("--decimal", metavar="CHAR", help="the decimal mark, a point or a comma")
    add("--encoding", help="the text's encoding, as in cp1251")
    add("--missing", action="append", metavar="CELL", help="a cell that means missing, in place of the usual ones")
    args, rest = parser.parse_known_args(argv)
    if rest:
        hint = "" if rest[0].startswith("--") else "; put the formula in quotes, and join columns with commas"
        fit.error(f"unrecognized arguments: {' '.join(rest)}{hint}")
    return args


def _run(args: argparse.Namespace) -> int:
    specs = {spec: _split(spec, _METHODS, "--method") for spec in args.method}
    cov_name, cov_options = _split(args.cov, _COVARIANCES, "--cov")
    _check_output(args)

    from jaxeiv.tables.files import DataFile
    from jaxeiv.tables.grid import Options

    separator = "\t" if args.separator in ("tab", r"\t") else args.separator
    reading = Options(args.sheet, args.header, args.footer, separator, args.decimal, args.encoding, args.missing)
    data = DataFile(args.file, reading)
    by, cluster, replicate = (_columns(given, data.names) for given in (args.by, args.cluster, args.replicate))
    inputs = {"replicate": replicate} | {key: _terms(getattr(args, key), data.names) for key in _INPUTS[::2]}
    inputs = {key: value for key, value in inputs.items() if value is not None}

    _use_compile_cache()
    estimators = {spec: _build(getattr(jaxeiv, name), options, spec) for spec, (name, options) in specs.items()}
    kind = partial(jaxeiv.Textbook, iid=True) if cov_name == "iid" else getattr(jaxeiv, cov_name)
    shared = {"weights": args.weights, "counts": args.counts, "cluster": cluster}
    shared["cov"] = _build(kind, cov_options, args.cov)
    for key in inputs:
        if not any(key in estimator.needs + estimator.accepts for estimator in estimators.values()):
            raise InputError(f"--{key} is used by none of the methods given ({', '.join(specs)}); leave it out")

    fit = jaxeiv.fit if by is None else partial(jaxeiv.fit_by, by[0] if len(by) == 1 else by)
    results: dict[str, Any] = {}
    for spec, estimator in estimators.items():
        own = {key: value for key, value in inputs.items() if key in estimator.needs + estimator.accepts}
        try:
            results[spec] = _in_empty_scope(partial(fit, args.formula, data, estimator, **own, **shared))
        except Exception as error:  # the other methods go on
            results[spec] = error
    names = [str(estimator) for estimator in estimators.values()]
    titles = {spec: name if names.count(name) == 1 else spec for spec, name in zip(specs, names, strict=True)}
    return _report(results, titles, args)


def _report(results: dict[str, Any], titles: dict[str, str], args: argparse.Namespace) -> int:
    """Write the results and the figure. Programs find a method under its argument, and readers under its title."""
    from jaxeiv.report import export
    from jaxeiv.report.comparison import compare, entries

    titled = {titles[spec]: result for spec, result in results.items()}
    fits = {entry.label: entry.fit for entry in entries(titled) if not isinstance(entry.fit, Exception)}
    failed = [entry for entry in entries(results) if isinstance(entry.fit, Exception)]
    if fits:
        terms = _columns(args.terms, [term for fit in fits.values() for term in fit.params.index])
        table = compare(titled, terms=terms, digits=args.digits, stars=args.stars)
        plain = len(fits) == 1 and not (failed or args.by or terms or args.stars or args.digits is not None)
        writers = {
            "text": lambda: f"{next(iter(fits.values())) if plain else table}\n",
            "csv": lambda: export.csv(compare(results, terms=terms).tidy()),
            "json": lambda: export.json(entries(results), terms),
            "markdown": table.to_markdown,
            "latex": table.to_latex,
        }
        # A table repeats the notes, so someone who is looking at it need not see them twice.
        if args.format in ("csv", "json") or not sys.stdout.isatty():
            for level, kind in ("note", "notes"), ("warning", "warnings"):
                said = [(label, message) for label, fit in fits.items() for message in getattr(fit, kind)]
                _say_once(level, said, len(fits))
        sys.stdout.write(writers[args.format]())
        sys.stdout.flush()
    _say_once("error", [(entry.model, _describe(entry.fit)) for entry in failed], len(fits) + len(failed))
    if fits and args.plot:
        jaxeiv.plots.overview(fits).savefig(args.plot, dpi=200, bbox_inches="tight")
    return max((_status(entry.fit) if entry.group is None else 1 for entry in failed), default=0)


def _split(spec: str, known: Sequence[str], flag: str) -> tuple[str, dict[str, Any]]:
    """The class and options in ``name:key=value,key=value``. A first value with no key has the key ``""``."""
    name, _, rest = spec.partition(":")
    wanted = re.sub(r"[-_\s]", "", name).lower()
    match = next((kind for kind in known if kind.lower() == wanted), None)
    if match is None and wanted in ("wanghsiao", "sieve"):
        raise InputError(f"{name} needs a Python function, so it is not on the command line; use jaxeiv.fit")
    if match is None:
        raise InputError(f"{flag} must be one of {', '.join(map(str.lower, known))}, not {name!r}")
    options = {}
    for item in filter(str.strip, re.split(r"[,:;]\s*(?=[A-Za-z_][\w-]*\s*=)", rest)):
        key, _, value = item.rpartition("=")
        key = key.strip().replace("-", "_")
        if key in options or not value.strip():
            raise InputError(f"{spec}: give {key} one value, as in {key}=VALUE")
        options[key] = _literal(value.strip())
    return match, options


def _literal(text: str) -> Any:
    """A number, a list of them with or without brackets, or a word. Nothing is evaluated."""
    import ast

    try:
        return _CONSTANTS[text.lower()] if text.lower() in _CONSTANTS else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def _build(kind: Callable[..., Any], options: Mapping[str, Any], spec: str) -> Any:
    import inspect

    parameters = {name: p for name, p in inspect.signature(kind).parameters.items() if name != "optimizer"}
    named = {key or next(iter(parameters), ""): value for key, value in options.items()}
    if len(named) < len(options) or not set(named) <= set(parameters):
        have = f"its options are {', '.join(parameters)}, each given once" if parameters else "it takes no options"
        raise InputError(f"{spec}: {have}")
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in named:
            raise InputError(f"{spec} needs the option {name}, as in {spec.partition(':')[0]}:{name}=2")
        if isinstance(parameter.default, bool) and named.get(name, False) not in (True, False):
            raise InputError(f"{spec}: {name} must be true or false")
    try:
        return kind(**named)
    except (TypeError, ValueError) as error:
        raise InputError(f"{spec}: {error}") from None


def _columns(given: list[str] | None, names: Sequence[str]) -> list[str] | None:
    """The names in an option that may be repeated, or hold several joined by commas, plus signs or spaces."""
    if given is None:
        return None

    def parts(text: str, pattern: str) -> list[str]:
        return [text] if text in names else [part.strip() for part in re.split(pattern, text.strip())]

    listed = [part for text in given for part in parts(text, "[,+]")]
    spaced = [part for text in listed for part in parts(text, r"\s+")]
    return spaced if set(spaced) <= set(names) else listed


def _terms(given: list[str] | None, names: Sequence[str]) -> str | None:
    """A formula piece, from pieces or from plain lists of columns."""
    pieces = []
    for text in given or ():
        columns = _columns([text], names) or []
        pieces += [f"`{name}`" for name in columns] if set(columns) <= set(names) else [text]
    return " + ".join(pieces) if given else None


def _check_output(args: argparse.Namespace) -> None:
    """Refuse before the fits, which may take minutes, and not after them."""
    if args.format in ("csv", "json") and (args.stars or args.digits is not None):
        raise InputError(f"--digits and --stars are for tables; --format {args.format} is at full precision")
    if args.digits is not None and not 0 <= args.digits <= 17:
        raise InputError(f"--digits must be from 0 to 17, not {args.digits}")
    if args.plot is None:
        return
    if args.plot.suffix.lower() not in _IMAGES:
        raise InputError(f"--plot {args.plot}: the name must end in one of {', '.join(_IMAGES)}")
    if args.plot.is_dir() or not args.plot.parent.is_dir() or not os.access(args.plot.parent, os.W_OK):
        raise InputError(f"--plot {args.plot}: a file cannot be written there; check that its folder exists")


def _use_compile_cache() -> None:
    """Keep compiled programs between runs, if there is a folder that can be written."""
    import tempfile

    import jax
    import platformdirs

    from jaxeiv.core.compiling import prepare_for_one_run

    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None:
        home = os.environ.get("XDG_CACHE_HOME", "")
        folder = str(
            Path(home, "jaxeiv") if Path(home).is_absolute() else platformdirs.user_cache_path("jaxeiv", False)
        )
    try:
        if folder and "://" not in folder:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)  # whoever can write there can run code
            tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = None
    on_cpu = jax.default_backend() == "cpu"  # there the library's own store also spares the tracing
    prepare_for_one_run(Path(folder) if on_cpu and folder and "://" not in folder else None)
    jax.config.update("jax_compilation_cache_dir", None if on_cpu else folder or None)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _in_empty_scope(call: Callable[[], Any]) -> Any:
    """A formula can see its caller's variables. This keeps a misspelt column from finding one of this module's."""
    return FunctionType((lambda _: _()).__code__, {})(call)


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    seen = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _say("warning", str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", IdentificationWarning)  # this and the next are reported with the fits
        warnings.filterwarnings("ignore", r"[\d,]+ groups? failed")
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        yield


def _say_once(level: str, messages: list[tuple[str, str]], everyone: int) -> None:
    """Say each message once, with the labels that it came with unless it came with all."""
    owners: dict[str, list[str]] = {}
    for label, message in messages:
        owners.setdefault(message, []).append(label)
    for message, labels in owners.items():
        _say(level, message if len(labels) == everyone else f"[{'; '.join(labels)}] {message}")


def _say(level: str, message: str) -> None:
    print(f"jaxeiv: {level}: {message}", file=sys.stderr)


def _describe(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; use fewer rows or columns"
    expected = isinstance(error, InputError | EstimationError | OSError)
    return str(error) if expected else f"unexpected {type(error).__name__}: {error}"


def _status(error: BaseException) -> int:
    return 2 if isinstance(error, InputError | OSError) else 1
