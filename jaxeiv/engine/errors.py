"""The errors and the warnings that users catch."""

from jaxeiv.engine.pickles import storable


@storable
class InputError(ValueError):
    """The input cannot be used. The message names the cause and the cure."""


def error_at_row(before: str, row: object, after: str = "", stray: object = None) -> InputError:
    """An error that names a row by its label, and keeps its parts so that a file can name the row by its line.

    ``stray`` is the value there that is no number, if that is the fault.
    """
    error = InputError(f"{before} at row {row}{after}")
    vars(error)["about_row"] = before, row, after, stray
    return error


@storable
class EstimationError(RuntimeError):
    """The input was usable, but no estimate could be computed from it."""


class IdentificationWarning(UserWarning):
    """The data can hardly identify the model, so the estimate and its interval may mislead."""


class FailedGroupsWarning(UserWarning):
    """`fit_by` left out some groups. The command hides this, since it reports each group's error."""
