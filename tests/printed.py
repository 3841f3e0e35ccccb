"""Whether the output that a page shows is what was printed, to within Monte Carlo error.

Another processor rounds differently, so its chains are as good as those of another seed.
"""

import re

NUMBER = re.compile(r"(\(?)(-?\d+(?:,\d{3})*(?:\.(\d+))?)([%.,;:)]*)")
# In the row's sds: three to four standard errors of the gap between two runs of 1,000 effective draws.
# The barycenter rests on short runs of the shards.
IN_SDS = {"mean": 0.15, "sd": 0.1, "5%": 0.3, "95%": 0.3, "barycenter": 2, "full data": 0.15, "full sd": 0.1}
ABSOLUTE = {
    "R-hat": 0.01,
    "E-BFMI": 0.2,
    "divergent": 8,
    "at max depth": 8,
    "cut short": 8,
    "y_lower": 1,
    "y_upper": 1,
}
FACTORS = {"bulk ESS": 2, "tail ESS": 2, "seconds": 20}
LAST_DIGITS = 3  # for any other decimal. Any other whole number is exact.


def differences(shown, printed):
    """The page may leave out the start and the end. Empty if all agrees."""
    expected = [(line, part.splitlines()[0]) for part in paragraphs(shown) for line in part.splitlines()]
    lines = [line for line in printed.splitlines() if line.strip()]
    padded = lines + [""] * len(expected)

    def faults_from(start):
        pairs = zip(expected, padded[start:], strict=False)
        return [f"- {line}\n+ {other}" for (line, header), other in pairs if not agrees(line, other, header)]

    return min(map(faults_from, range(len(lines) + 1)), key=len)


def paragraphs(text):
    return [part.strip("\n") for part in re.split(r"\n\s*\n", text) if part.strip()]


def agrees(line, other, header):
    words, others = list(re.finditer(r"\S+", line)), other.split()
    if len(words) != len(others):
        return False
    columns = [column_of(word, header) for word in words]
    row = {column: NUMBER.fullmatch(word[0]) for column, word in zip(columns, words, strict=True)}
    sd = value_of(row["sd"]) if row.get("sd") else None
    return all(is_close(a[0], b, column, sd) for a, b, column in zip(words, others, columns, strict=True))


def column_of(word, header):
    """Tables are aligned on the right, with at least two spaces between titles."""
    if re.match(r" (s|seconds)\b", word.string[word.end() :]):
        return "seconds"
    return header[: word.end()].split("  ")[-1].strip() if word.string != header else ""


def value_of(number):
    return float(number[2].replace(",", ""))


def is_close(word, other, column, sd):
    shown, printed = NUMBER.fullmatch(word), NUMBER.fullmatch(other)
    if not (shown and printed and shown.group(1, 4) == printed.group(1, 4)):
        return word == other
    a, b, last_digit = value_of(shown), value_of(printed), 10.0 ** -len(shown[3] or "")
    if column in FACTORS:
        return max(a, b) <= FACTORS[column] * (min(a, b) + last_digit)
    if column in IN_SDS and sd is not None:
        allowed = IN_SDS[column] * sd + last_digit
    else:
        allowed = ABSOLUTE.get(column, LAST_DIGITS * last_digit if shown[3] else 0)
    return abs(a - b) <= allowed + last_digit / 100
