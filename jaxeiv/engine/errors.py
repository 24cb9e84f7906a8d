"""The errors and the warnings that users catch."""

from jaxeiv.engine.pickles import storable


@storable
class InputError(ValueError):
    """The input cannot be used. The message names the cause and the cure."""


@storable
class EstimationError(RuntimeError):
    """The input was usable, but no estimate could be computed from it."""


class IdentificationWarning(UserWarning):
    """The data can hardly identify the model, so the estimate and its interval may mislead."""


class FailedGroupsWarning(UserWarning):
    """`fit_by` left out some groups. The command hides this, since it reports each group's error."""
