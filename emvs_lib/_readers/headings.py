"""What a heading says about the row or column under it. Patterns match whole headings."""

import re
from collections.abc import Iterable

import numpy as np


def _whole(pattern: str) -> re.Pattern[str]:
    """Compile a pattern that ignores case, in which a space is any punctuation or none."""
    return re.compile(rf"\W*(?:{pattern})\W*".replace(" ", r"[\W_]*"), re.I)


_SUFFIX = "( (id|name|number|no|nr|code|symbol|accession( number)?))?"
_GENE = f"(gene|probe( set)?|feature|transcript|protein|entrez( gene)?|ensembl( gene)?)s?{_SUFFIX}"
_SAMPLE = f"(sample|patient|subject|participant|specimen|individual)s?{_SUFFIX}"
_COUNTER = "|index|row( names?)?|no|nr|x|unnamed 0"
_ID = rf"{_GENE}|{_SAMPLE}|id|id ref|name|number|symbol|accession|barcode|\w+[\s_.]id"
_DESCRIPTION = ".*(description|title|comment|annotation).*|notes?"

GENE_CORNER = _whole(f"{_GENE}|id ref|symbol")
SAMPLE_CORNER = _whole(_SAMPLE)
GENE_NAME = _whole(r"(gene|probe) \d+|ENS[A-Z]*[GT]\d+.*|ILMN_\d+|.+_at")
SAMPLE_NAME = _whole(r"(sample|patient|subject|GSM|SRR) \d+|TCGA.*")
SYMBOLS = set("A1BG A2M ACTB GAPDH B2M TP53 EGFR MYC KRAS PTEN BRCA1 ESR1 ERBB2 CD4 IL6".split())
TRAIT = _whole(_TRAIT := "class|labels?|status|group|outcome|batch")
COUNTER = _whole(_COUNTER)
ID = _whole(f"{_ID}|{_COUNTER}")
DESCRIPTION = _whole(_DESCRIPTION)
# Headings that are no gene, and no sample, even where numbers stand under them.
_NEITHER = f"{_ID}|{_DESCRIPTION}|{_TRAIT}|(grand )?total( counts| reads)?|lib(rary)? size"
NOT_GENE = _whole(_NEITHER)
# The tallies of unassigned reads that HTSeq, STAR and featureCounts write among the genes.
_UNASSIGNED = "no feature|ambiguous|too low aqual|not aligned|alignment not unique|unmapped"
TALLY = _whole(f"[_nx]* ({_UNASSIGNED}|multimapping|unassigned.*)")
# Headings of numbers that may be wanted as covariates, but should not pass for genes unremarked.
CLINICAL = _whole(
    "(age|sex|gender|bmi|weight|height|stage|grade|survival|follow up|time|event|death|relapse|mrn)"
    r"([\s_.].*)?|(os|dfs|pfs|rfs) (time|status|event|days|months|years)"
)
NOT_SAMPLE = _whole(
    f"{_NEITHER}|chr(om(osome)?)?|start|end|strand|position|(gene |eff(ective)? )?length|sum|sd"
    r"|(base )?mean|average|fdr|padj|log 2? (fc|fold change)|.*(detection|p val).*|call \d*"
)


def matches(pattern: re.Pattern[str], names: Iterable[str]) -> np.ndarray:
    """Mark the names that fit a pattern."""
    return np.array([bool(pattern.fullmatch(name)) for name in names], dtype=bool)


def lookup(name: str, headings: Iterable[str]) -> list[int]:
    """Find `name` among `headings`: as written, or failing that in any letter case."""
    name, headings = name.strip(), list(headings)
    exact = [k for k, heading in enumerate(headings) if heading == name]
    return exact or [k for k, heading in enumerate(headings) if heading.lower() == name.lower()]
