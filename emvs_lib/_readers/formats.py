"""The formats that declare their own layout: GCT, RES, GEO's series matrix and SOFT, and CLS."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from emvs_lib._inputs import listing, notice
from emvs_lib._readers.headings import lookup
from emvs_lib._readers.study import Study
from emvs_lib._readers.table import Rows, Table


def _check_shape(study: Study, line: int, p: int, n: int) -> Study:
    if (found := (len(study.genes), len(study.traits))) != (p, n):
        cause = f"declares {p} genes and {n} samples, but there are {found[0]} and {found[1]}"
        raise ValueError(f"Line {line} {cause}. Fetch the whole file, or mend that line.")
    return study


def read_gct(rows: Rows) -> Study | None:
    """Read GCT 1.2 or 1.3. Each reader here returns None for any other format."""
    lines = list(rows)
    if not re.fullmatch(r"#1[.,][23]", " ".join(rows[lines[0]].trim())):
        return None
    sizes = " ".join(rows[lines[1]]).split() if len(lines) > 2 else []
    if len(sizes) not in (2, 4) or not "".join(sizes).isdecimal():
        raise ValueError("Line 2 of a GCT file gives its numbers of genes and samples. Add them.")
    p, n, n_notes, n_traits = [*map(int, sizes), 1, 0][:4]
    table = Table.stack({line: rows[line] for line in lines[3:]}, rows[lines[2]].trim())
    top, side = np.arange(len(table.down)) < n_traits, table.across <= n_notes
    return _check_shape(Study.cut(table, 0, True, top, side), lines[1], p, n)


def read_res(rows: Rows) -> Study | None:
    """Read RES, in which each sample has a column of values and an unnamed column of calls."""
    lines = list(rows)
    header, count = rows[lines[0]].trim(), " ".join(rows[lines[:3][-1]].trim())
    if lookup("accession", header[:2]) != [1] or any(header[3::2]) or not count.isdecimal():
        return None
    table = Table.stack({line: rows[line] for line in lines[3:]}, [*header, ""])
    table = table.take(across=[0, 1, *range(2, len(header), 2)])
    notice("Set aside the present and absent calls.")
    study = Study.cut(table, 1, True, False, table.across < 2)
    return _check_shape(study, lines[2], int(count), len(header[2::2]))


def _between(rows: Rows, tag: str, name: str) -> Table:
    """Return the table that GEO puts between two tagged lines."""
    marks = {row[0].lower(): line for line, row in rows.items() if row[0].startswith("!")}
    begin, end = marks.get(f"{tag}_begin"), marks.get(f"{tag}_end")
    if begin is None or end is None:
        raise ValueError(f"There is no {tag}_end. Fetch the whole {name} file from GEO.")
    if len(lines := [line for line in rows if begin < line < end]) < 2:
        fix = "Read the table among the series' supplementary files instead."
        raise ValueError(f"This {name} holds no values, as is usual for sequencing studies. {fix}")
    return Table.stack({line: rows[line] for line in lines[1:]}, rows[lines[0]].trim())


def _with_traits(study: Study, facts: list[tuple[str, str, str]]) -> Study:
    """Annotate the samples with (key, sample, value), joining the values of a repeated key."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for key, sample, value in dict.fromkeys(facts):
        found[key][sample] = "; ".join(filter(None, [found[key].get(sample), value]))
    traits = pd.DataFrame(found, study.traits.index, dtype=object)
    return study._replace(traits=traits.where(traits.notna(), ""))


def read_geo(rows: Rows) -> Study | None:
    """Read a GEO series matrix."""
    marked = [row for row in rows.values() if row.text.startswith("!")]
    if not any(row[0].lower().startswith(("!series_", "!sample_")) for row in marked):
        return None
    table = _between(rows, "!series_matrix_table", "series matrix")
    header, tagged = list(table.across.index), [r for r in marked if r[0].startswith("!Sample_")]
    order = next((row.trim() for row in tagged if row[0] == "!Sample_geo_accession"), header)[1:]
    if sorted(order) != sorted(header[1:]):
        raise ValueError("The table and !Sample_geo_accession list different samples. Mend one.")
    # Characteristics are matched by key, not by row: GEO shifts them up where a sample lacks one.
    characteristics, fields = [], []
    for tag, *cells in tagged:
        if len(cells) < len(order) or any(cells[len(order) :]):
            raise ValueError(f"A {tag} line does not have one field per sample. Mend it.")
        for sample, cell in zip(order, cells, strict=False):
            if tag.startswith("!Sample_characteristics") and ":" in cell:
                key, value = map(str.strip, cell.split(":", 1))
                characteristics.append((key + "_ch2" * tag.endswith("ch2"), sample, value))
            elif cell:
                fields.append((tag.removeprefix("!Sample_"), sample, cell))
    # GEO's own fields keep their prefix wherever they could pass for a characteristic.
    taken = {"status", "type", *(key.lower() for key, _, _ in characteristics)}
    fields = [("Sample_" * (key.lower() in taken) + key, k, value) for key, k, value in fields]
    return _with_traits(Study.cut(table, 0, True, False, False), characteristics + fields)


def read_soft(rows: Rows) -> Study | None:
    """Read a GEO data set (GDS) in SOFT. Each type of subset becomes an annotation of samples."""
    text = "\n".join(row[0] for row in rows.values() if row.text.startswith(("^", "!")))
    if "^DATASET" not in text:
        return None
    facts = []
    for subset in text.split("^SUBSET")[1:]:
        field = defaultdict(str, re.findall(r"(?m)^!subset_(\w+) *= *(.*)", subset))
        samples = re.findall(r"[^,\s]+", field["sample_id"])
        facts += [(field["type"], sample, field["description"]) for sample in samples]
    table, listed = _between(rows, "!dataset_table", "data set"), {k for _, k, _ in facts}
    notes = [k not in listed and not k.startswith("GSM") for k in table.across.index]
    return _with_traits(Study.cut(table, 0, True, False, notes), facts)


def read_cls(rows: Rows) -> list[str] | None:
    """Read the class of each sample from a CLS file."""
    lines = [" ".join(row).split() for row in rows.values()]
    if lines[:1] == [["#numeric"]]:
        raise ValueError("This CLS file holds a continuous trait. Give one that holds classes.")
    named = len(lines) > 1 and lines[1][0].startswith("#")
    if not (named or len(lines) == 2) or not re.fullmatch(r"\d+ \d+ 1", " ".join(lines[0])):
        return None
    codes = [code for line in lines[1 + named :] for code in line]
    seen = list(dict.fromkeys(code.lower() for code in codes))
    names = " ".join(lines[1]).lstrip("#").split() if named else seen
    n, k = map(int, lines[0][:2])
    if (len(codes), len(names), len(seen)) != (n, k, k):
        raise ValueError(
            f"The first line declares {n} samples in {k} classes, but there are {len(codes)} "
            f"labels in {len(seen)} classes, and the names are {listing(names)}. Mend the file."
        )
    if set(seen) == {name.lower() for name in names}:
        return codes
    order = sorted(seen, key=int) if "".join(seen).isdecimal() else seen
    meaning = dict(zip(order, names, strict=True))
    if order != seen:
        notice(
            f"The CLS codes were read as {meaning}, but they first appear in another order, and "
            "some programs name them in that order. To settle it, write names in place of codes."
        )
    return [meaning[code.lower()] for code in codes]
