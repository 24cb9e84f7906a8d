"""The top of a table: its header under any titles and comments, and further rows of headings."""

import re
from itertools import takewhile
from statistics import median

from jaxeiv.engine.errors import InputError
from jaxeiv.files.options import cure
from jaxeiv.files.text.cells import is_number, is_word, is_year, stands_for_a_value
from jaxeiv.files.text.lines import Line, columns_of

_MOST_HEADINGS = 3  # rows under the header
_SAMPLE = 20


def number_columns(lines: list[Line]) -> list[int]:
    """The positions at which numbers are more common than words."""
    columns = enumerate(columns_of(lines))
    return [at for at, cells in columns if sum(map(is_number, cells)) > sum(map(is_word, cells))]


def _text_columns(lines: list[Line]) -> list[int]:
    return [at for at, cells in enumerate(columns_of(lines)) if 2 * sum(map(is_word, cells)) > len(cells)]


def _words_over_numbers(line: Line, below: list[Line]) -> list[str]:
    return [line.cell(at) for at in number_columns(below[:_SAMPLE]) if is_word(line.cell(at))]


def _resembles(line: Line, below: list[Line]) -> bool:
    """Whether a row has a word that comes again in its column, or an id of the same pattern as those below."""

    def pattern(cell: str) -> str:
        return re.sub(r"\d+", "0", cell)

    words = [(at, pattern(cell)) for at, cell in enumerate(line.cells) if is_word(cell)]
    return any(pattern(other.cell(at)) == word for at, word in words for other in below[:_SAMPLE])


def is_comment(line: Line) -> bool:
    return line.cells[0].startswith("#") and is_word(line.cells[0].lstrip("#") or "#") and line.cells[0] != "#N/A"


def full_rows(head: list[Line]) -> list[Line]:
    """Those that are wide enough to be a header or data."""
    typical = median(len(line.filled) for line in head[len(head) // 2 :])
    fullest = max(len(line.filled) for line in head)
    return [line for line in head if len(line.filled) >= min(max(0.6 * typical, 2), fullest)]


def _after_preamble(head: list[Line]) -> list[Line]:
    """Lines such as "Rows, 30" look like data in a narrow table, but a blank line and a row of names follow them."""
    first = 0
    for at, (line, names, data) in enumerate(zip(head[:20], head[1:], head[2:], strict=False)):
        if len(line.filled) > 2 or is_number(line.filled[0]):
            break
        set_off = names.number > line.number + 1
        if set_off and len(names.filled) > 1 and all(map(is_word, names.filled)) and data.has_number:
            first = at + 1
    return head[first:]


def find_header(head: list[Line], unit: str) -> tuple[Line, list[str]]:
    """The header among the first rows, and what to report of the choice."""
    comments = list(takewhile(is_comment, head[:-1]))
    rest = _after_preamble(head[len(comments) :])
    wide = full_rows(rest)
    header, reports = _among(wide, comments, unit)
    skipped = [line for line in full_rows(head) if line.number < header.number and line not in comments]
    if skipped:
        reports.append(
            f"{unit} {header.number} was taken as the header, and {len(skipped)} above it skipped, first {skipped[0]}; "
            f"to choose another, {cure('header', skipped[0].number)}"
        )
    return header, reports


def _among(wide: list[Line], comments: list[Line], unit: str) -> tuple[Line, list[str]]:
    at = next((at for at, line in enumerate(wide) if line.has_number), None)
    data, above, below = (wide[0], [], wide[1:]) if at is None else (wide[at], wide[:at], wide[at + 1 :])
    named = [line for line in comments if len(_uncommented(line)) == len(data.cells) > 1 and not line.has_number]
    if at is None:  # only words: nothing sets a header apart but its place
        return named[-1] if named and len(comments) == 1 and comments[0].cells[0] != "#" else data, []
    best = _best_names(above, [data, *below])
    if best is not None and len(best.filled) >= len(data.filled) - 1:
        words = _words_over_numbers(best, [data, *below])
        if not (words and all(map(stands_for_a_value, words)) and _resembles(best, [data, *below])):
            return best, []
    elif _has_numbers_for_names(data, below):
        return data, []
    elif named:
        return named[-1], []
    elif (numbers := list(filter(is_number, data.filled))) == list(map(str, range(len(numbers)))) and len(numbers) > 1:
        return data, [f"{unit} {data.number} was taken as the header: {data}; if it is data, {cure('header', False)}"]
    elif best is not None:
        return best, []
    raise InputError(
        f"{unit} {data.number} holds numbers, but no row above it names its {len(data.cells)} columns: {data}. "
        "Give jaxeiv.read the header's place, as in header=1, or header=False if there is none (--header 1 or "
        "--header none on the command line); or put quotes around values that hold the separator"
    )


def _best_names(above: list[Line], data: list[Line]) -> Line | None:
    """The first row that names every column; else the one with most names. Rows that look like data do not count."""
    if not above:
        return None
    candidates = [above[0], *takewhile(lambda line: not _resembles(line, data), above[1:])]
    if len(data) > 1 and data[1].number == data[0].number + 1:  # a blank line then ends a title
        gaps = [at for at in range(1, len(candidates)) if candidates[at].number > candidates[at - 1].number + 1]
        candidates = candidates[max(gaps, default=0) :]
    width = max(len(line.filled) for line in data[:_SAMPLE])

    def names(line: Line) -> int:
        return min(
            len({cell for cell in line.filled if not stands_for_a_value(cell) or cell.isalpha()}) + (not line.cells[0]),
            width,
        )

    return max(candidates, key=names)


def _has_numbers_for_names(line: Line, below: list[Line]) -> bool:
    """As the years of a wide table are."""
    words = _words_over_numbers(line, below)
    if words and not all(map(stands_for_a_value, words)):
        return True
    places = [at for at, cell in enumerate(line.cells) if is_number(cell)]
    alike = below and all(is_year(other.cell(at)) for at in places for other in below[:3])
    return all(is_year(line.cells[at]) for at in places) and not alike


def _uncommented(line: Line) -> list[str]:
    first = line.cells[0].lstrip("#").strip()
    return [first] * bool(first) + line.cells[1:]


def without_comment_sign(header: Line, width: int, given: bool) -> Line:
    """A header such as ``# y x``, which NumPy writes, without its sign. A column may also be called # or # of kids."""
    cells = _uncommented(header)
    extra = len(header.cells) - 1 == len(cells) == width > 0
    lone_word = len(cells) == len(header.cells) and " " not in cells[0] and not given
    return Line(header.number, cells) if header.cells[0].startswith("#") and (extra or lone_word) else header


def further_headings(body: list[Line], unit: str) -> tuple[int, list[str]]:
    """How many of the first rows under the header are headings too, and what to report."""
    count, reports = 0, []
    for line in body[: min(_MOST_HEADINGS, len(body) - 2)]:
        kind, sure = _heading_kind(line, body[count + 1 :])
        if kind and sure:
            reports.append(
                f"{unit} {line.number} was skipped as {kind}: {line}; to keep it, {cure('start', line.number)}"
            )
            count += 1
            continue
        if kind:
            skip = cure("start", body[count + 1].number)
            reports.append(f"{unit} {line.number} was read as data, but may be {kind}: {line}; to skip it, {skip}")
        break
    return count, reports


def _heading_kind(line: Line, below: list[Line]) -> tuple[str, bool]:
    """What kind of heading a row may be, if any, and whether that is nearly certain."""
    below = below[:_SAMPLE]
    numeric, text = number_columns(below), _text_columns(below)
    unlabelled = bool(text) and not any(line.cell(at) for at in text)
    if not line.has_number:
        words = _words_over_numbers(line, below)
        values = all(map(stands_for_a_value, words)) and not (unlabelled and set(words) == {"-"})  # a dash for no unit
        if values or 2 * len(words) < max(len(numeric), 2 if unlabelled else 3):
            return "", False
        observed = _resembles(line, below) or bool(text) and not unlabelled and len(set(words)) == 1
        return "" if observed else "units or labels", True
    counted = [cell.strip("()") for cell in line.cells] == [str(at + 1) for at in range(len(line.cells))]
    if counted and len(line.cells) > 2 and text:
        return "column numbers", True
    filled = [at for at in numeric if line.cell(at)]
    years = bool(filled) and all(is_year(line.cells[at]) for at in filled)
    if not years or any(is_year(other.cell(at)) for at in filled for other in below[:5]):
        return "", False
    return "a second header" if unlabelled or len(filled) > 1 else "", unlabelled
