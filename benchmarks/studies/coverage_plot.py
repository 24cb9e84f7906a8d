"""The coverage study's plot: default and textbook intervals, cell by cell."""

import re

from matplotlib.figure import Figure

PANELS = {
    "Every estimator: normal, heavy, clustered, weighted": "samples",
    "No side information, and Lewbel's design": "shapes|lewbel",
    "Ben-Moshe's tables, n = 500, 1,000, 2,000": "ben-moshe",
}


def _line(group, estimator, label):
    """The line of the plot on which a cell stands."""
    if group == "samples":
        return estimator + "".join(label.partition(",")[1:])
    return f"{estimator}, {label}"


def plot(results, path):
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    for ax, (title, groups) in zip(figure.subplots(1, len(PANELS)), PANELS.items(), strict=True):
        lines = {}
        for row in results:
            group, estimator, label, _ = row["cell"].split("/")
            if re.fullmatch(groups, group) and (group, estimator) != ("ben-moshe", "OLS"):
                lines.setdefault(_line(group, estimator, label), []).append(row)
        names = list(lines) if groups == "samples" else sorted(lines)
        places = [
            (number + 0.18 * (i - (len(lines[name]) - 1) / 2), row)
            for number, name in enumerate(names)
            for i, row in enumerate(lines[name])
        ]
        y, default, textbook = (
            [place for place, _ in places],
            *([row[c] for _, row in places] for c in ("coverage", "textbook")),
        )
        ax.axvspan(0.92, 0.98, color="0.92")
        ax.axvline(0.95, color="0.4", linewidth=0.8)
        ax.hlines(y, textbook, default, color="0.75", linewidth=0.8)
        ax.plot(textbook, y, "o", color="#D55E00", markerfacecolor="white", markersize=4, label='cov="textbook"')
        ax.plot(default, y, "o", color="#0072B2", markersize=4, label="default")
        ax.set_yticks(range(len(names)), names, fontsize=9)
        ax.set(xlabel="Coverage of 95% intervals", ylim=(len(names) - 0.4, -0.6))
        ax.set_title(title, fontsize=10, loc="right")
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)
