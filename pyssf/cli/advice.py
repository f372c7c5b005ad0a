"""The library's advice, and what does the same at the command line."""

ADVICE = {
    "Resample y, pass y.to_numpy() to take the rows as equal steps, or model uneven times with "
    "ssf_continuous": "Name the step with --frequency; where it has several rows, add --aggregate",
    "look like dates; convert them": "look like dates; give --date-format, such as %G%V for weeks",
    'absent="zero" if no row means no sales, or else absent="missing"': (
        "--absent zero if no row means no sales, or else --absent missing"
    ),
    "the step with frequency=": "the step with --frequency",
    "origin= sets": "--origin sets",
    "revise=True replaces": "--revise replaces",
    "add=True": "--add",
    "name it with frequency=": "name it with --frequency",
    "fit needs the regressors as x=": "it needs the regressors; name them with --regressor",
    "of its own at the frequency": "of its own; --aggregate combines rows at --frequency",
    "outliers=True": "leaving out --no-outliers",
    "period is needed": "--period is needed",
}


def in_flags(message: str) -> str:
    """Reword the library's advice in terms of the command line's flags."""
    for advice, flags in ADVICE.items():
        message = message.replace(advice, flags)
    return message.replace(" 00:00:00", "")
